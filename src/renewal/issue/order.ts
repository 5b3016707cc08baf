// An order, from its key to a live certificate. It is stored before it is finalized, so that a later run can finish
// it: whatever stops us, the CA is never asked for a second certificate in its place.
import { mayBeAccountFault, type Session } from '../../acme/account.ts';
import { completeOrder } from '../../acme/issuance.ts';
import { finalizeOrder, getOrder } from '../../acme/order.ts';
import { isProblem } from '../../acme/problem.ts';
import type { Order } from '../../acme/resources.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, attempt, codeOf, messageOf } from '../../base/errors.ts';
import { formatTime, HOUR, MINUTE, SECOND } from '../../base/time.ts';
import { isTransient } from '../../net/retry.ts';
import type { CertificateFacts, Chain } from '../../pki/certificate.ts';
import { type Csr, readCsr } from '../../pki/csr.ts';
import { isKeyFor, sameKey } from '../../pki/keys.ts';
import { sameNames } from '../../pki/names.ts';
import type { OrderState, Origin, State } from '../../store/state.ts';
import type { Lease, StoredCertificate } from '../../store/store.ts';
import { orderAbandoned, ordered, orderUnknownToCa } from '../../store/transitions.ts';
import type { Plan } from '../plan/plan.ts';
import type { CertificateSpec, KeySettings, OrderSettings, PatienceSettings } from '../settings.ts';
import { CLOCK_TOLERANCE } from './ca-clock.ts';
import type { Issuer } from './issuers.ts';
import { csrFor, nextKey, usableKey } from './keys.ts';

/** An order that the CA has not finished in this time must not stand in the way of a new one for good. */
const LONGEST_ORDER = 36 * HOUR;
/** No replica lags this long, so an order that the CA still denies is gone. */
const LONGEST_LAG = 5 * MINUTE;

/** One certificate, under its lease, at one CA. */
export interface Ordering {
  spec: CertificateSpec<KeySettings & OrderSettings & PatienceSettings>;
  issuer: Issuer;
  certificate: StoredCertificate;
  lease: Lease;
  /** Makes the draft with this timestamp live. */
  publish(timestamp: number, key: string | undefined, chain: Chain): Promise<void>;
}

/** The key and CSR of an order, stored under this timestamp. A hook that makes the CSR may keep the key to itself. */
interface Draft {
  timestamp: number;
  csr: Csr;
  key?: string;
}

/** Gets a certificate for the origin's names, which is also what it will be remembered by. */
export async function placeOrder(
  origin: Origin & { names: string[] },
  { trigger, deadlines }: Plan,
  ordering: Ordering,
  context: Context,
): Promise<void> {
  const { spec, issuer, certificate, lease } = ordering;
  const { names } = origin;
  const { live, inspection } = certificate.state;
  const previous = live?.origin.ca === origin.ca && !inspection?.facts.selfSigned ? inspection?.facts : undefined;
  // RFC 9773 §5: an order replaces only a certificate from the same CA that shares a name.
  const replaces = previous?.names.some((name) => names.includes(name)) ? previous.renewalId : undefined;
  const hasSameNames = previous && sameNames(live?.origin.names ?? previous.names, names);
  const isInWindow = context.clock.now() >= (live?.renewalInfo?.window?.start ?? Infinity);

  const order = async (mustStaple: boolean): Promise<void> => {
    const { key, csr } = await keyAndCsr(ordering, names, trigger === 'key-type', mustStaple);
    // The key is stored before the order is placed, so that a disk which is full costs no rate limit.
    const timestamp = await lease.draft({ 'privkey.pem': key, 'cert.csr': csr.pem }, context.clock.now());
    await lease.confirm();
    const placed = await issuer.authorize({ names, replaces, hasSameNames, isInWindow, deadlines });
    await lease.confirm();
    certificate.apply(ordered({ url: placed.url, account: issuer.session.url, timestamp, origin }));
    await certificate.save();
    await finalize(placed, { timestamp, csr, key }, ordering, context);
  };
  const mustStaple = wantsMustStaple(spec, previous, context);
  await order(mustStaple).catch((error: unknown) => {
    const isRefused = !certificate.state.order && (isProblem(error, 'badCSR') || /staple/i.test(messageOf(error)));
    if (!mustStaple || !isRefused) throw error;
    context.log.warn('the CA refuses must-staple, so ordering without it; remove ocsp_must_staple');
    return order(false);
  });
}

async function keyAndCsr(
  { spec, certificate: { folder } }: Ordering,
  names: string[],
  typeChanged: boolean,
  mustStaple: boolean,
): Promise<Omit<Draft, 'timestamp'>> {
  if (spec.csr) {
    // A hook may keep its key in the certificate's folder, and then that belongs in the set.
    const key = usableKey(folder, 'privkey.pem');
    return { csr: spec.csr, key: key && isKeyFor(key, spec.csr.publicKey) ? key : undefined };
  }
  const key = await nextKey(spec, folder, typeChanged);
  return { key, csr: csrFor(names, key, spec.settings, mustStaple) };
}

/** Browsers reject a must-staple certificate whose CA has no responder. */
function wantsMustStaple(
  { settings, ca, csr }: Ordering['spec'],
  previous: CertificateFacts | undefined,
  { log }: Context,
): boolean {
  if (!settings.ocspMustStaple || csr) return false;
  if (!ca.noOcsp && (!previous || previous.ocspUrl)) return true;
  log.warn('ocsp_must_staple (OCSP_MUST_STAPLE) is ignored: this CA has no OCSP responder');
  return false;
}

/**
 * Finishes the order that an earlier run left. Afterwards it is live, or forgotten since it is of no more use. If it
 * may yet come to something, this throws.
 */
export async function resumeOrder(
  stored: OrderState,
  wanted: Origin,
  ordering: Ordering,
  context: Context,
): Promise<void> {
  const { issuer, certificate } = ordering;
  context.log.info('resuming the order that an earlier run left unfinished');
  try {
    const draft = await draftIfWanted(stored, wanted, ordering);
    const order = draft && (await getOrder(issuer.session, stored.url, context));
    // It was stored with its challenges passed, so if it shows as pending, that is a replica which lags.
    if (order && order.status !== 'invalid') return await finalize(order, draft, ordering, context);
  } catch (error) {
    const now = context.clock.now();
    const isUnknown = error instanceof AcmeError && (error.reply?.status === 404 || mayBeAccountFault(error));
    const isGone = isUnknown && now - (stored.unknownSince ?? now) > LONGEST_LAG;
    const isCasFault = ['refused', 'malformed', 'unreachable', 'timeout'].includes(codeOf(error) ?? '');
    if (certificate.state.order && !isGone && !(isCasFault && now > giveUpAt(stored, certificate.state))) {
      if (isUnknown) certificate.apply(orderUnknownToCa(now));
      throw error;
    }
    context.log.warn(messageOf(error));
  }
  context.log.info('the unfinished order is of no more use');
  certificate.apply(orderAbandoned);
}

/** Waiting for an order uses up at most half of the life that the old certificate had left. */
function giveUpAt({ timestamp }: OrderState, { live, inspection }: State): number {
  const left = live && inspection ? inspection.facts.notAfter - timestamp * SECOND : Infinity;
  return timestamp * SECOND + Math.min(LONGEST_ORDER, Math.max(left / 2, 15 * MINUTE));
}

/** Undefined if the order is not what is wanted now, or has lost its key. */
async function draftIfWanted(
  { account, timestamp, origin }: OrderState,
  wanted: Origin,
  { spec, issuer, lease }: Ordering,
): Promise<Draft | undefined> {
  const { key, csr: pem = '' } = await lease.readDraft(timestamp);
  const csr = attempt(() => readCsr(pem));
  const isSame =
    csr &&
    account === issuer.session.url &&
    (['ca', 'keyType', 'profile'] as const).every((field) => origin[field] === wanted[field]) &&
    sameNames([...csr.names, ...(origin.skipped ?? [])], spec.names) &&
    (spec.csr ? sameKey(spec.csr.publicKey, csr.publicKey) : isKeyFor(key ?? '', csr.publicKey));
  return isSame ? { timestamp, csr, key } : undefined;
}

/** If this fails, the order stays in the state for the next run, unless it is sure to come to nothing. */
async function finalize(
  order: Order,
  { timestamp, csr, key }: Draft,
  ordering: Ordering,
  context: Context,
): Promise<void> {
  const { spec, issuer, certificate, lease } = ordering;
  await lease.confirm();
  const valid = await finalizeOrder(issuer.session, order, csr.der, context, spec.settings.orderTimeout).catch(
    async (error: unknown) => {
      if (await cameToNothing(order, error, issuer.session, context)) certificate.apply(orderAbandoned);
      throw error;
    },
  );
  let chain: Chain | undefined;
  try {
    chain = await completeOrder(issuer.session, valid, csr, spec.settings, context);
  } catch (error) {
    // Once the certificate exists, no refusal to hand it over is a reason to have another one made.
    if (codeOf(error) === 'bad-certificate') certificate.apply(orderAbandoned);
    throw error;
  } finally {
    await issuer.budget.countCertificate(order.url, csr.names, chain?.facts.notAfter);
  }
  if (chain.facts.notBefore > context.clock.now() + CLOCK_TOLERANCE) {
    const message = `the CA's certificate was not used yet: it is valid only from ${formatTime(chain.facts.notBefore)}`;
    throw new AcmeError('wrong-clock', message, { hint: "Check this machine's clock." });
  }
  await ordering.publish(timestamp, key, chain);
}

/** A refusal alone does not show that no certificate is being made. The order itself has to. */
async function cameToNothing({ url }: Order, error: unknown, session: Session, context: Context): Promise<boolean> {
  if (!(error instanceof AcmeError) || error.code !== 'refused') return false;
  // A refusal without a problem document is a proxy's or a firewall's, and a 404 may be a replica's.
  const isInconclusive = (error.reply && !error.problem) || error.reply?.status === 404;
  if (isInconclusive || error.retryAt || isProblem(error, 'rateLimited', 'badNonce') || isTransient(error))
    return false;
  const current = await getOrder(session, url, context).catch(() => undefined);
  return current !== undefined && current.status !== 'processing' && current.status !== 'valid';
}
