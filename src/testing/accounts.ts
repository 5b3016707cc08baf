import * as v from 'valibot';
import { sameKey } from '../pki/keys.ts';
import { accountOf, checkActive, checkPostAsGet, type Signed } from './authentication.ts';
import { checkSignature, hasMac, importJwk, readJws } from './jws.ts';
import { addAccount } from './lifecycle.ts';
import type { Account, Reply } from './model.ts';
import { json, Refusal, read } from './replies.ts';
import type { State } from './state.ts';

const Contact = v.optional(v.array(v.string()));

const NewAccount = v.object({
  contact: Contact,
  termsOfServiceAgreed: v.optional(v.boolean()),
  onlyReturnExisting: v.optional(v.boolean()),
  externalAccountBinding: v.optional(v.unknown()),
});

const Update = v.optional(v.object({ contact: Contact, status: v.optional(v.string()) }), {});
const KeyChange = v.object({ account: v.string(), oldKey: v.unknown() });

function accountReply(state: State, account: Account, code = 200): Reply {
  const { url, status, contact, key } = account;
  const body = { status, contact, orders: state.sibling(url, 'orders'), key: key.export({ format: 'jwk' }) };
  return json(body, code, { location: url });
}

/** RFC 8555 §7.3 */
export function newAccount(state: State, request: Signed): Reply {
  const { contact = [], ...fields } = read(NewAccount, request.payload);
  // §7.3.1: a known key gets its account back, whatever else the request says.
  const existing = state.accountWithKey(request.key);
  if (existing) {
    checkActive(existing);
    return accountReply(state, existing);
  }
  if (fields.onlyReturnExisting) throw new Refusal('accountDoesNotExist', 'no account has this key');
  if (!fields.termsOfServiceAgreed) throw new Refusal('malformed', 'the terms of service must be agreed to');
  checkContact(contact);
  const externalAccount = boundAccount(state, request, fields.externalAccountBinding);
  return accountReply(state, addAccount(state, { key: request.key, contact, externalAccount }), 201);
}

function checkContact(contact: readonly string[]): void {
  for (const url of contact) {
    if (!url.startsWith('mailto:')) throw new Refusal('unsupportedContact', `${url} is not a mailto: URL`);
    // RFC 8555 §7.3: one address, and no header fields.
    if (!/^mailto:[^\s@,?:]+@[^\s@,?:]+$/.test(url)) throw new Refusal('invalidContact', `${url} is not one address`);
  }
}

/** RFC 8555 §7.3.4 */
function boundAccount({ options }: State, request: Signed, binding: unknown): string | undefined {
  if (!options.externalAccounts) return undefined;
  if (binding === undefined) throw new Refusal('externalAccountRequired', 'an external account binding is required');
  const jws = readJws(binding, 'the binding');
  const { kid = '', nonce, url } = jws.header;
  if (nonce !== undefined || url !== request.url) {
    throw new Refusal('malformed', "the binding must have the request's URL and no nonce");
  }
  const secret = new Map(Object.entries(options.externalAccounts)).get(kid);
  if (secret === undefined || !hasMac(jws, Buffer.from(secret, 'base64url'))) {
    throw new Refusal('unauthorized', "the binding's key identifier or MAC is wrong");
  }
  if (!sameKey(importJwk(jws.payload), request.key)) throw new Refusal('malformed', 'the binding is for another key');
  return kid;
}

function ownAccount(state: State, request: Signed): Account {
  const account = accountOf(request);
  if (account.url === state.sibling(request.url, 'account')) return account;
  throw new Refusal('unauthorized', `${request.url} belongs to another account`);
}

/** RFC 8555 §7.3.2 and §7.3.6. Any status but `deactivated` is ignored. */
export function updateAccount(state: State, request: Signed): Reply {
  const account = ownAccount(state, request);
  const { contact = account.contact, status } = read(Update, request.payload);
  checkContact(contact);
  account.contact = contact;
  if (status === 'deactivated') account.status = status;
  return accountReply(state, account);
}

/** RFC 8555 §7.1.2.1 */
export function listOrders(state: State, request: Signed): Reply {
  const account = ownAccount(state, request);
  checkPostAsGet(request);
  const orders = [...state.orders.values()].filter((order) => order.account === account && order.status !== 'invalid');
  return json({ orders: orders.map(({ url }) => url) });
}

/** RFC 8555 §7.3.5 */
export function changeKey(state: State, request: Signed): Reply {
  const account = accountOf(request);
  const inner = readJws(request.payload, 'the inner JWS');
  const { jwk, kid, nonce, url } = inner.header;
  if (kid !== undefined || nonce !== undefined || url !== request.url) {
    throw new Refusal('malformed', `the inner JWS must have the request's URL, and neither "kid" nor "nonce"`);
  }
  const key = importJwk(jwk);
  checkSignature(inner, key);
  const change = read(KeyChange, inner.payload, 'the inner payload');
  if (change.account !== account.url || !sameKey(importJwk(change.oldKey), account.key)) {
    throw new Refusal('malformed', `"account" and "oldKey" must be the signer's`);
  }
  const holder = state.accountWithKey(key);
  if (holder) {
    throw new Refusal('malformed', 'an account has the new key', { status: 409, headers: { location: holder.url } });
  }
  account.key = key;
  return accountReply(state, account);
}
