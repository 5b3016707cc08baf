import type { KeyObject } from 'node:crypto';
import { algorithmOf, checkSignature, importJwk, type Jws, readJws } from './jws.ts';
import type { Account, LoggedRequest } from './model.ts';
import { fromJson, Refusal } from './replies.ts';
import type { State } from './state.ts';

/** A request whose signature, nonce and URL were right. */
export interface Signed extends LoggedRequest {
  key: KeyObject;
  /** Absent when the request carried its key instead of naming an account. */
  account?: Account;
}

export function authenticate(state: State, request: LoggedRequest, body: string): Signed {
  // RFC 8555 §6.2
  if (request.headers['content-type'] !== 'application/jose+json') {
    throw new Refusal('malformed', 'the Content-Type must be application/jose+json', { status: 415 });
  }
  const jws = readJws(fromJson(body));
  algorithmOf(jws);
  const signer = signerOf(state, jws, request);
  checkSignature(jws, signer.key);
  const { nonce = '', url } = jws.header;
  // §6.5
  if (!state.nonces.delete(nonce)) throw new Refusal('badNonce', 'the nonce is missing, unknown or used');
  // §6.4
  if (url !== request.url) throw new Refusal('unauthorized', `the JWS is for ${url}, not for ${request.url}`);
  if (signer.account) checkActive(signer.account);
  return { ...request, ...signer };
}

/** RFC 8555 §6.2: newAccount carries a key, revokeCert may, and all else names an account. */
function signerOf(state: State, { header }: Jws, { endpoint }: LoggedRequest): Pick<Signed, 'key' | 'account'> {
  if ((header.jwk === undefined) === (header.kid === undefined)) {
    throw new Refusal('malformed', 'the JWS header must have either "jwk" or "kid"');
  }
  if (header.kid === undefined) {
    if (endpoint === 'newAccount' || endpoint === 'revokeCert') return { key: importJwk(header.jwk) };
    throw new Refusal('malformed', `${endpoint} takes "kid", not "jwk"`);
  }
  if (endpoint === 'newAccount') throw new Refusal('malformed', 'newAccount takes "jwk", not "kid"');
  const account = state.accounts.get(header.kid);
  if (!account) throw new Refusal('accountDoesNotExist', `there is no account ${header.kid}`);
  return { key: account.key, account };
}

/** RFC 8555 §7.3.6 */
export function checkActive({ status }: Account): void {
  if (status !== 'valid') throw new Refusal('unauthorized', `the account is ${status}`, { status: 401 });
}

export function accountOf({ account }: Signed): Account {
  if (!account) throw new Refusal('malformed', 'the request names no account');
  return account;
}

/** The record at a URL, if the signer may see it. One that a test made for no account is anyone's. */
export function owned<T extends { account?: Account }>(records: Map<string, T>, request: Signed, url = request.url): T {
  const record = records.get(url);
  if (!record) throw new Refusal('malformed', `there is nothing at ${request.url}`, { status: 404 });
  if (record.account && record.account !== request.account) {
    throw new Refusal('unauthorized', `${request.url} belongs to another account`);
  }
  return record;
}

/** RFC 8555 §6.3 */
export function checkPostAsGet({ payload, endpoint }: Signed): void {
  if (payload !== undefined) {
    throw new Refusal('malformed', `${endpoint} takes only POST-as-GET, with an empty payload`);
  }
}
