import type { Session } from '../acme/account.ts';
import { completeOrder } from '../acme/issuance.ts';
import { getOrder } from '../acme/order.ts';
import { isProblem } from '../acme/problem.ts';
import type { Order } from '../acme/resources.ts';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { isTransient } from '../net/retry.ts';
import type { CertificateFacts, Chain } from '../pki/certificate.ts';
import { type Csr, readCsr } from '../pki/csr.ts';
import { isKeyFor, sameKey } from '../pki/keys.ts';
import { sameNames } from '../pki/names.ts';
import { authorize, oneAtATime } from './authorize.ts';
import { formatFiles, formatsFingerprint } from './formats.ts';
import { csrFor, nextKey } from './keys.ts';
import type { Trigger } from './plan.ts';
import { observe, originOf } from './situation.ts';
import { certificateEvent, type Task } from './task.ts';

/** An order that is ready for its CSR, or past that, and the set that is waiting for its certificate. */
interface InFlight {
  order: Order;
  timestamp: number;
  csr: Csr;
  key?: string;
}

export interface Issuing {
  trigger: Trigger;
  revalidate?: boolean;
}

/** Gets one certificate and makes it live. Whatever stops it, the CA is never asked for a second one in its place. */
export async function issue(task: Task, issuing: Issuing): Promise<void> {
  const { run, spec, store, sets, context } = task;
  const session = await (await run.network()).connections.session(spec);
  const mustStaple = wantsMustStaple(task);
  await oneAtATime(run, spec, async () => {
    try {
      await complete(task, session, (await resume(task, session)) ?? (await begin(task, session, issuing, mustStaple)));
    } catch (error) {
      if (!mustStaple || !(isProblem(error, 'badCSR') || /staple/i.test(messageOf(error)))) throw error;
      context.log.warn('the CA refuses must-staple, so ordering without it; remove ocsp_must_staple');
      await complete(task, session, await begin(task, session, { trigger: issuing.trigger }, false));
    } finally {
      await sets.sweep(store.state.order?.timestamp).catch(() => {});
    }
  });
}

async function resume(
  { spec, store, sets, csr: foreign, context }: Task,
  session: Session,
): Promise<InFlight | undefined> {
  const stored = store.state.order;
  if (!stored) return undefined;
  const { timestamp, origin } = stored;
  const [pem, key] = [sets.read(timestamp, 'cert.csr'), sets.read(timestamp, 'privkey.pem')];
  const wanted = originOf(spec);
  try {
    const csr = readCsr(pem ?? '');
    const isSame =
      stored.account === session.url &&
      (['ca', 'keyType', 'profile'] as const).every((field) => origin[field] === wanted[field]) &&
      sameNames(csr.names, spec.names) &&
      (foreign ? sameKey(foreign.publicKey, csr.publicKey) : isKeyFor(key ?? '', csr.publicKey));
    const order = isSame ? await getOrder(session, stored.url, context) : undefined;
    if (order && order.status !== 'invalid' && order.status !== 'pending') return { order, timestamp, csr, key };
  } catch (error) {
    if (mayPass(error)) throw error;
  }
  context.log.info('the unfinished order is of no more use; placing a new one');
  store.state.order = undefined;
  return undefined;
}

/** The key is written before the order is placed, so that a disk which is full costs no rate limit. */
async function begin(
  task: Task,
  session: Session,
  { trigger, revalidate }: Issuing,
  mustStaple: boolean,
): Promise<InFlight> {
  const { run, spec, store, sets, context } = task;
  const { key, csr } = await keyAndCsr(task, trigger, mustStaple);
  const timestamp = await sets.create(context.clock.now());
  await sets.write(timestamp, { 'privkey.pem': key, 'cert.csr': csr.pem });
  const order = await authorize(run, spec, session, { revalidate, replaces: replacedBy(task) }, context);
  const origin = { ...originOf(spec), suggestedAt: trigger === 'ca' ? context.clock.now() : undefined };
  store.state.order = { url: order.url, account: session.url, timestamp, origin };
  await store.save(task.access);
  return { order, timestamp, csr, key };
}

async function keyAndCsr(task: Task, trigger: Trigger, mustStaple: boolean): Promise<{ key?: string; csr: Csr }> {
  if (task.csr) {
    // A hook may keep its key in the certificate's folder, and then that belongs in the set.
    const key = task.store.read('privkey.pem');
    return { csr: task.csr, key: key && isKeyFor(key, task.csr.publicKey) ? key : undefined };
  }
  const key = await nextKey(task, trigger === 'key-type');
  return { key, csr: csrFor(task.spec, key, mustStaple) };
}

async function complete(task: Task, session: Session, inFlight: InFlight): Promise<void> {
  const { spec, store, context } = task;
  const chain = await completeOrder(session, inFlight.order, inFlight.csr, spec.settings, context).catch(
    (error: unknown) => {
      if (!mayPass(error)) store.state.order = undefined;
      throw error;
    },
  );
  await goLive(task, inFlight, chain);
}

async function goLive(task: Task, { timestamp, key }: InFlight, { certificate, issuers }: Chain): Promise<void> {
  const { spec, store, sets, hooks, context } = task;
  const fullchain = certificate + issuers;
  const extras = await formatFiles(task, key, fullchain);
  await sets.write(timestamp, { 'cert.pem': certificate, 'chain.pem': issuers, 'fullchain.pem': fullchain, ...extras });
  await sets.stamp(timestamp);
  const csrFile = store.paths.stamped('cert.csr', timestamp);
  await hooks.emit('syncCert', [{ ...certificateEvent(task, timestamp), csrFile }], context);
  await sets.activate(timestamp);
  await observe(spec, store);
  if (store.state.live) store.state.live.formats = formatsFingerprint(spec.settings);
}

/** Whether the order may still come to something. */
function mayPass(error: unknown): boolean {
  const isPause =
    error instanceof AcmeError && (error.retryAt !== undefined || isProblem(error, 'rateLimited', 'badNonce'));
  return (
    isPause || isTransient(error) || ['timeout', 'aborted', 'unreachable', 'wrong-clock'].includes(codeOf(error) ?? '')
  );
}

/** RFC 9773 §5: only a certificate from the same CA that shares a name. */
function replacedBy(task: Task): string | undefined {
  const previous = predecessor(task);
  return previous?.names.some((name) => task.spec.names.includes(name)) ? previous.renewalId : undefined;
}

/** The live certificate, if it is from the CA that we are about to ask. */
function predecessor({ spec, store: { state } }: Task): CertificateFacts | undefined {
  const facts = state.live?.origin.ca === spec.ca.directoryUrl ? state.inspection?.facts : undefined;
  return facts?.selfSigned ? undefined : facts;
}

/** Browsers reject a must-staple certificate whose CA has no responder. */
function wantsMustStaple(task: Task): boolean {
  const { spec, csr, context } = task;
  if (!spec.settings.ocspMustStaple || csr) return false;
  const previous = predecessor(task);
  if (!spec.ca.noOcsp && (!previous || previous.ocspUrl)) return true;
  context.log.warn('ocsp_must_staple (OCSP_MUST_STAPLE) is ignored: this CA has no OCSP responder');
  return false;
}
