import { about, type Context } from '../../base/context.ts';
import { throwIfAborted } from '../../base/errors.ts';
import { installCopies } from '../../renewal/deploy/copies/install.ts';
import { updateFormats } from '../../renewal/deploy/formats.ts';
import { inspect } from '../../renewal/planner.ts';
import { writePlaceholder } from '../../renewal/publish.ts';
import { Report } from '../../renewal/report/report.ts';
import type { Result } from '../../renewal/result.ts';
import { forEachCertificate } from '../../renewal/run/batch.ts';
import type { CertificateSpec } from '../../renewal/settings.ts';
import type { Store } from '../../store/store.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = invocation.narrow(await invocation.load('certificates'));
  const report = new Report(invocation.context.log);
  await invocation.work(config, 'bootstrap', async ({ store, context }) => {
    const handle = (spec: CertificateSpec): Promise<Result> => bootstrap(spec, store, about(context, spec.alias));
    await forEachCertificate(config, handle, (result) => report.add(result), context);
    throwIfAborted(context.signal);
  });
  return Number(report.hasFailed);
}

/** Makes sure that a server finds every file it is promised, whether or not there is a certificate yet. */
async function bootstrap(spec: CertificateSpec, store: Store, context: Context): Promise<Result> {
  const certificate = await store.open(spec.alias, spec.settings, context, spec.ca.directoryUrl);
  const { folder } = certificate;
  if ((await inspect(spec, certificate)) === 'missing') {
    await writePlaceholder(spec, folder, context);
    await inspect(spec, certificate);
    // No server runs yet, so none is owed a reload.
    if (spec.settings.install.length > 0) await installCopies(spec, certificate, async () => {}, context);
    context.log.done(`put a self-signed placeholder in ${folder.paths.folder}; the next renew replaces it`);
  } else {
    context.log.info('has a certificate already');
    await updateFormats(spec, certificate, context);
    await folder.grantAccess();
  }
  await certificate.save();
  return { alias: spec.alias, renewed: false };
}
