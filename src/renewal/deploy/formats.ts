// The files that `formats` adds to a set.
import { checksumOf } from '../../base/checksum.ts';
import type { Context } from '../../base/context.ts';
import { invalidInput } from '../../base/errors.ts';
import { FORMAT_FILES, type SetContents } from '../../store/layout.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { formatsWritten } from '../../store/transitions.ts';
import type { FormatSettings } from '../settings.ts';

type Formatting = { alias: string; settings: FormatSettings };

export function formatsFingerprint({ formats, pkcs12Password }: FormatSettings): string | undefined {
  return formats.length > 0 ? checksumOf(pkcs12Password, ...formats) : undefined;
}

export async function formatFiles(
  { alias, settings }: Formatting,
  key: string | undefined,
  fullchain: string,
  { log }: Context,
): Promise<SetContents> {
  const { formats, pkcs12Password: password = '' } = settings;
  if (formats.length === 0) return {};
  if (formats.includes('pkcs12') && !password) {
    throw invalidInput('pkcs12 needs a password', 'Set pkcs12_password or pkcs12_password_file.');
  }
  if (key === undefined) {
    log.warn("formats is ignored: the key is not in the certificate's folder");
    return {};
  }
  const [{ createPkcs12 }, { readKey }] = await Promise.all([
    import('../../pki/pkcs12.ts'),
    import('../../pki/keys.ts'),
  ]);
  return {
    'combined.pem': formats.includes('combined') ? `${fullchain.trimEnd()}\n${key}` : undefined,
    'keystore.p12': formats.includes('pkcs12')
      ? createPkcs12({ key: readKey(key), fullchain, name: alias, password })
      : undefined,
  };
}

/** Brings the live set's extra files into line with the settings, with no reissue. */
export async function updateFormats(spec: Formatting, certificate: StoredCertificate, context: Context): Promise<void> {
  const { folder, state } = certificate;
  const fingerprint = formatsFingerprint(spec.settings);
  const isSame = state.live?.formats === fingerprint;
  if (!state.live || (isSame && spec.settings.formats.every((format) => folder.has(FORMAT_FILES[format])))) return;
  const key = state.inspection?.key === 'matches' ? folder.read('privkey.pem')?.toString() : undefined;
  // The deploy has taken the key away, and these with it.
  if (isSame && key === undefined && !state.live.foreignCsr) return;
  const files = await formatFiles(spec, key, folder.read('fullchain.pem')?.toString() ?? '', context);
  const names = Object.values(FORMAT_FILES);
  const written = names.filter((name) => files[name]);
  await folder.amend(
    files,
    names.filter((name) => !files[name]),
    context.clock.now(),
  );
  certificate.apply(formatsWritten(fingerprint));
  if (written.length > 0) context.log.done(`wrote ${written.join(' and ')}`);
}
