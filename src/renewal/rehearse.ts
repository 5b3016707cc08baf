import { completeOrder } from '../acme/issuance.ts';
import { resolveCa } from '../acme/providers.ts';
import { authorize, oneAtATime } from './authorize.ts';
import { csrFor, newKey } from './keys.ts';
import type { Run } from './run.ts';
import { accountStoreOf, type CertificateSpec } from './settings.ts';

/** A renewal that stores nothing: all of it at the CA's staging twin, or else everything before finalize. */
export async function rehearse(run: Run, spec: CertificateSpec): Promise<void> {
  const context = { ...run.context, log: run.context.log.about(spec.alias) };
  const { connections } = await run.network();
  const twin = stagingTwin(run, spec);
  const session = await connections.session(twin ?? spec);
  await oneAtATime(run, spec, async () => {
    // An authorization that the CA remembers would test nothing, but only the twin's are ours to throw away.
    const order = await authorize(run, twin ?? spec, session, { revalidate: twin !== undefined }, context);
    if (!twin && order.status === 'ready') context.log.warn('no challenge was tried: the CA remembers earlier proofs');
    if (!twin) return context.log.done('dry run passed, up to finalize: this CA has no staging twin');
    await completeOrder(session, order, csrFor(spec, await newKey(spec.settings), false), {}, context);
    context.log.done(`dry run passed at ${twin.ca.directoryUrl}`);
  });
}

function stagingTwin({ config }: Run, spec: CertificateSpec): CertificateSpec | undefined {
  const name = spec.settings.stagingCa ?? spec.ca.staging;
  if (!name) return undefined;
  const ca = resolveCa(name, config.caProviders);
  if (ca.directoryUrl === spec.ca.directoryUrl) return spec;
  // Whoever has an account at the real CA has agreed to its terms. Its key and binding are not for the twin.
  const acceptTerms = spec.settings.acceptTerms || accountStoreOf(spec).key !== undefined;
  const own = { accountKey: undefined, oldCa: undefined, eabKid: undefined, eabHmacKey: undefined };
  return { ...spec, ca, settings: { ...spec.settings, ...own, acceptTerms } };
}
