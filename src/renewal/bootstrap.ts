import { DAY, HOUR } from '../base/time.ts';
import { readKey } from '../pki/keys.ts';
import { signCertificate } from '../pki/sign.ts';
import { formatFiles, updateFormats } from './formats.ts';
import { newKey } from './keys.ts';
import { observe } from './situation.ts';
import type { Task } from './task.ts';

const LIFETIME = 30 * DAY;

/** Makes sure that a server finds every file it is promised, whether or not there is a certificate yet. */
export async function bootstrap(task: Task): Promise<void> {
  const { spec, store, context } = task;
  if (store.has('cert.pem')) {
    context.log.info('has a certificate already');
    await observe(spec, store);
    await updateFormats(task);
    await task.sets.grantAccess();
    await store.save(task.access);
  } else {
    await placeHolder(task);
    context.log.done(`put a self-signed placeholder in ${store.paths.folder}; the next renew replaces it`);
  }
}

/** Gives a certificate that has no files a self-signed set. Being self-signed makes it due. */
async function placeHolder(task: Task): Promise<void> {
  const { spec, sets, context } = task;
  const now = context.clock.now();
  // A key may be all that is left of a revoked certificate, and be pinned somewhere.
  const key = (spec.settings.keyRenew ? undefined : task.store.read('privkey.pem')) ?? (await newKey(spec.settings));
  const certificate = signCertificate({
    key: readKey(key),
    subject: { commonName: 'Self-signed placeholder' },
    names: spec.names,
    notBefore: now - HOUR,
    notAfter: now + LIFETIME,
  });
  const extras = await formatFiles(task, key, certificate);
  const timestamp = await sets.create(now);
  // Servers refuse an empty chain file, and a self-signed certificate is its own issuer.
  const pems = { 'privkey.pem': key, 'cert.pem': certificate, 'chain.pem': certificate, 'fullchain.pem': certificate };
  await sets.write(timestamp, { ...pems, ...extras });
  await sets.activate(timestamp);
}
