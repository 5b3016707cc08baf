import * as v from 'valibot';
import { messageOf } from '../base/errors.ts';
import { type Csr, readCsr } from '../pki/csr.ts';
import { keyTypeOf } from '../pki/keys.ts';
import { sameNames } from '../pki/names.ts';
import { accountOf, checkPostAsGet, owned, type Signed } from './authentication.ts';
import { Identifier, identifierFor, namesOf } from './identifiers.ts';
import { Base64url, isAcceptableKey } from './jws.ts';
import { addOrder, completeOrder } from './lifecycle.ts';
import type { Account, Certificate, Order, Reply } from './model.ts';
import { json, Refusal, read, retryAfterHeader, timestamp } from './replies.ts';
import type { State } from './state.ts';

const Time = v.optional(v.pipe(v.string(), v.isoTimestamp(), v.transform(Date.parse), v.finite()));

const NewOrder = v.object({
  identifiers: v.array(Identifier),
  notBefore: Time,
  notAfter: Time,
  profile: v.optional(v.string()),
  replaces: v.optional(v.string()),
});

function orderReply(state: State, order: Order, code = 200): Reply {
  const body = {
    status: order.status,
    expires: timestamp(order.expires),
    identifiers: order.names.map(identifierFor),
    authorizations: order.authorizations.map(({ url }) => url),
    finalize: state.sibling(order.url, 'finalize'),
    profile: order.profile,
    notBefore: timestamp(order.notBefore),
    notAfter: timestamp(order.notAfter),
    replaces: order.replaces?.renewalId,
    certificate: order.status === 'valid' ? order.certificate?.url : undefined,
    error: order.status === 'invalid' ? order.error : undefined,
  };
  const wait = order.status === 'processing' ? state.options.retryAfter : undefined;
  return json(body, code, { location: order.url, ...retryAfterHeader(wait) });
}

/** RFC 8555 §7.4 */
export function newOrder(state: State, request: Signed): Reply {
  const account = accountOf(request);
  const { identifiers, replaces: id, ...fields } = read(NewOrder, request.payload);
  const names = namesOf(identifiers);
  if (fields.profile !== undefined && !Object.hasOwn(state.options.profiles ?? {}, fields.profile)) {
    throw new Refusal('invalidProfile', `there is no profile "${fields.profile}"`);
  }
  if (fields.notAfter !== undefined && fields.notAfter <= (fields.notBefore ?? state.now())) {
    throw new Refusal('malformed', '"notAfter" leaves the certificate no time');
  }
  // A CA that has never heard of renewal information ignores the field.
  const replaces =
    id === undefined || state.options.renewalInfo === false ? undefined : predecessor(state, id, account, names);
  return orderReply(state, addOrder(state, { account, names, replaces, ...fields }), 201);
}

/** RFC 9773 §5 */
function predecessor(state: State, id: string, account: Account, names: readonly string[]): Certificate {
  const certificate = state.certificateWithId(id);
  if (!certificate) throw new Refusal('malformed', '"replaces" names no certificate of this CA');
  if (certificate.account !== account) {
    throw new Refusal('unauthorized', `"replaces" names another account's certificate`);
  }
  if (!names.some((name) => certificate.names.includes(name))) {
    throw new Refusal('malformed', 'the order shares no identifier with the certificate it replaces');
  }
  if ([...state.orders.values()].some(({ replaces, status }) => replaces === certificate && status !== 'invalid')) {
    throw new Refusal('alreadyReplaced', 'another order replaces that certificate');
  }
  return certificate;
}

export function getOrder(state: State, request: Signed): Reply {
  checkPostAsGet(request);
  return orderReply(state, owned(state.orders, request));
}

/** RFC 8555 §7.4. A refused CSR leaves the order ready for a better one. */
export function finalize(state: State, request: Signed): Reply {
  const order = owned(state.orders, request, state.sibling(request.url, 'order'));
  if (order.status !== 'ready') throw new Refusal('orderNotReady', `the order is ${order.status}`);
  const { pem, names, publicKey } = csrIn(request);
  if (!sameNames(names, order.names)) {
    throw new Refusal('badCSR', `the CSR's names (${names.join(' ')}) are not the order's`);
  }
  if (!isAcceptableKey(publicKey)) throw new Refusal('badCSR', `${keyTypeOf(publicKey)} keys are not accepted`);
  // §11.1
  if (state.accountWithKey(publicKey)) throw new Refusal('badCSR', "the CSR's key is an account key");
  order.finalized = { csr: pem, time: state.now() };
  if (state.options.processingTime) order.status = 'processing';
  else completeOrder(state, order, publicKey);
  return orderReply(state, order);
}

function csrIn({ payload }: Signed): Csr {
  const bytes = Buffer.from(read(v.object({ csr: Base64url }), payload).csr, 'base64url');
  let csr: Csr;
  try {
    csr = readCsr(bytes);
  } catch (error) {
    throw new Refusal('badCSR', messageOf(error));
  }
  if (!csr.der.equals(bytes)) throw new Refusal('badCSR', 'the CSR must be DER, not PEM');
  return csr;
}
