import type { Session } from '../acme/account.ts';
import { completeOrder } from '../acme/issuance.ts';
import { finalizeOrder, getOrder } from '../acme/order.ts';
import { isProblem } from '../acme/problem.ts';
import type { Order } from '../acme/resources.ts';
import { AcmeError, codeOf, messageOf } from '../base/errors.ts';
import { formatTime, HOUR, SECOND } from '../base/time.ts';
import { isTransient } from '../net/retry.ts';
import type { CertificateFacts, Chain } from '../pki/certificate.ts';
import { type Csr, readCsr } from '../pki/csr.ts';
import { isKeyFor, sameKey } from '../pki/keys.ts';
import { sameNames } from '../pki/names.ts';
import type { State } from '../store/state.ts';
import { authorize, oneAtATime } from './authorize.ts';
import { formatFiles, formatsFingerprint } from './formats.ts';
import { csrFor, nextKey } from './keys.ts';
import type { Trigger } from './plan.ts';
import { CLOCK_TOLERANCE } from './run.ts';
import { originOf } from './situation.ts';
import { certificateEvent, look, type Task } from './task.ts';

/** An order that the CA has not finished in this time must not stand in the way of a new one for good. */
const PATIENCE = 36 * HOUR;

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
export function issue(task: Task, issuing: Issuing): Promise<void> {
  return inTurn(task, async (session) => {
    const mustStaple = wantsMustStaple(task);
    try {
      await complete(task, session, await begin(task, session, issuing, mustStaple));
    } catch (error) {
      const isRefused = !task.store.state.order && (isProblem(error, 'badCSR') || /staple/i.test(messageOf(error)));
      if (!mustStaple || !isRefused) throw error;
      task.context.log.warn('the CA refuses must-staple, so ordering without it; remove ocsp_must_staple');
      await complete(task, session, await begin(task, session, { trigger: issuing.trigger }, false));
    }
  });
}

/** Finishes the order that an earlier run left. False if it came to nothing, and has been forgotten. */
export function resume(task: Task): Promise<boolean> {
  const { store, context } = task;
  return inTurn(task, async (session) => {
    const stored = store.state.order;
    if (!stored) return false;
    context.log.info('resuming the order that an earlier run left unfinished');
    try {
      const inFlight = await reopen(task, session, stored);
      if (inFlight) return await complete(task, session, inFlight).then(() => true);
    } catch (error) {
      const isOld = context.clock.now() - stored.timestamp * SECOND > PATIENCE;
      const isCasFault = ['refused', 'malformed', 'unreachable', 'timeout'].includes(codeOf(error) ?? '');
      if (store.state.order && !(isOld && isCasFault)) throw error;
      context.log.warn(messageOf(error));
    }
    context.log.info('the unfinished order is of no more use');
    store.state.order = undefined;
    return false;
  });
}

async function inTurn<T>({ run, spec, store, sets }: Task, work: (session: Session) => Promise<T>): Promise<T> {
  const session = await (await run.network()).connections.session(spec);
  return oneAtATime(run, spec, () =>
    work(session).finally(() => sets.sweep(store.state.order?.timestamp).catch(() => {})),
  );
}

/** Undefined if the order is not what is wanted now, has lost its key, or is dead at the CA. */
async function reopen(
  { spec, sets, csr: foreign, context }: Task,
  session: Session,
  { url, account, timestamp, origin }: NonNullable<State['order']>,
): Promise<InFlight | undefined> {
  const [pem, key] = [sets.read(timestamp, 'cert.csr'), sets.read(timestamp, 'privkey.pem')];
  const wanted = originOf(spec);
  try {
    const csr = readCsr(pem ?? '');
    const isSame =
      account === session.url &&
      (['ca', 'keyType', 'profile'] as const).every((field) => origin[field] === wanted[field]) &&
      sameNames(csr.names, spec.names) &&
      (foreign ? sameKey(foreign.publicKey, csr.publicKey) : isKeyFor(key ?? '', csr.publicKey));
    const order = isSame ? await getOrder(session, url, context) : undefined;
    if (order && order.status !== 'invalid' && order.status !== 'pending') return { order, timestamp, csr, key };
  } catch (error) {
    if (mayPass(error)) throw error;
  }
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
  const { order, csr } = inFlight;
  let valid: Order | undefined;
  let chain: Chain;
  try {
    valid = await finalizeOrder(session, order, csr.der, context, spec.settings.orderTimeout);
    chain = await completeOrder(session, valid, csr, spec.settings, context);
  } catch (error) {
    // Once the certificate exists, no refusal to hand it over is a reason to have another one made.
    if (valid ? codeOf(error) === 'bad-certificate' : !mayPass(error)) store.state.order = undefined;
    throw error;
  }
  if (chain.facts.notBefore > context.clock.now() + CLOCK_TOLERANCE) {
    const message = `the CA's certificate was not used yet: it is valid only from ${formatTime(chain.facts.notBefore)}`;
    throw new AcmeError('wrong-clock', message, { hint: "Check this machine's clock." });
  }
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
  await look(task);
  if (store.state.live) store.state.live.formats = formatsFingerprint(spec.settings);
}

/** Whether the order may still come to something. */
function mayPass(error: unknown): boolean {
  if (!(error instanceof AcmeError)) return false;
  const { code, reply, problem, retryAt } = error;
  const isPause = retryAt !== undefined || isProblem(error, 'rateLimited', 'badNonce');
  // A refusal without a problem document is a proxy's or a firewall's, and says nothing of the order.
  const isBystander = reply !== undefined && !problem && reply.status !== 404;
  const isCutShort = ['timeout', 'aborted', 'unreachable', 'wrong-clock'].includes(code);
  return isPause || isBystander || isCutShort || isTransient(error);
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
