import type { Context } from '../../base/context.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { CertificateFolder } from '../../store/host.ts';
import type { CertificateSpec, HookSettings } from '../settings.ts';

/** The certificate as the generate_csr hook wants it, if that answers with a signing request. */
export async function withHookCsr<Spec extends CertificateSpec<HookSettings>>(
  spec: Spec,
  folder: CertificateFolder,
  hooks: Hooks,
  context: Context,
): Promise<Spec> {
  const { alias, names, settings } = spec;
  if (settings.hook.length === 0) return spec;
  await folder.create();
  const event = { domain: names[0] ?? alias, alias, names, folder: folder.paths.folder };
  const output = await hooks.emit('generateCsr', [event], context);
  if (!/-----BEGIN (NEW )?CERTIFICATE REQUEST-----/.test(output)) return spec;
  const csr = (await import('../../pki/csr.ts')).readCsr(output, "the generate_csr hook's output");
  return { ...spec, names: csr.names, csr };
}
