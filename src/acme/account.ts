import type { KeyObject } from 'node:crypto';
import * as v from 'valibot';
import type { Advice } from '../base/advice.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, messageOf } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import type { HttpClient } from '../net/http.ts';
import { bindExternalAccount, type ExternalAccount, jwkOf, signJws } from './jws.ts';
import { missingContact } from './policy.ts';
import { isProblem, statusOf } from './problem.ts';
import { type Account, AccountSchema } from './resources.ts';
import { creationRequest, resourceRequest, type Transport } from './transport.ts';

/** An account that can sign requests to its CA. */
export interface Session {
  transport: Transport;
  key: KeyObject;
  url: string;
}

export interface Registration {
  acceptTerms?: boolean;
  /** E-mail addresses, or URIs. */
  contact?: readonly string[];
  externalAccount?: ExternalAccount;
}

export async function termsNotAccepted(transport: Transport, hint: Advice, context: Context): Promise<AcmeError> {
  const { meta } = await transport.directory(context);
  const terms = meta?.termsOfService ? `: ${meta.termsOfService} ` : '';
  const message = `there is no account at ${transport.ca.directoryUrl} yet, and one needs your agreement to its terms`;
  return new AcmeError('no-account', message + terms, { hint });
}

/** RFC 8555 §7.3. A key that is already registered gets its account back, so this is safe to repeat. */
export async function createAccount(
  transport: Transport,
  key: KeyObject,
  { acceptTerms, contact = [], externalAccount }: Registration,
  context: Context,
): Promise<Account> {
  if (!acceptTerms) throw await termsNotAccepted(transport, 'Pass acceptTerms: true.', context);
  const { newAccount, meta } = await transport.directory(context);
  if (meta?.externalAccountRequired && !externalAccount) {
    throw new AcmeError('no-account', 'this CA registers only accounts that are bound to one on its website', {
      hint: 'Set eab_kid and eab_hmac_key (EAB_KID and EAB_HMAC_KEY in a shell config) to the values it gives you.',
    });
  }
  // Google spends a binding even on a request that it refuses, so one that is sure to fail must not be sent.
  if (transport.ca.policy?.needsContact && contact.length === 0) throw missingContact();
  const payload = {
    termsOfServiceAgreed: true,
    contact: contact.length > 0 ? contact.map(toUri) : undefined,
    externalAccountBinding: externalAccount && bindExternalAccount(externalAccount, key, newAccount),
  };
  return transport.post({ key }, { ...creationRequest(AccountSchema, 'the account', newAccount), payload }, context);
}

/** RFC 8555 §7.3.1. With `isExpected`, a denial may be the CA's lag, and is not believed at once. */
export async function findAccount(
  transport: Transport,
  key: KeyObject,
  context: Context,
  { isExpected = false } = {},
): Promise<Account | undefined> {
  const request = creationRequest(AccountSchema, 'the account', (await transport.directory(context)).newAccount);
  const [payload, age] = [{ onlyReturnExisting: true }, isExpected ? ('stored' as const) : undefined];
  return transport.post({ key }, { ...request, payload, age }, context).catch((error: unknown) => {
    if (isProblem(error, 'accountDoesNotExist')) return undefined;
    throw error;
  });
}

/** What the CA makes of a key. An account is `closed` once deactivated or revoked, and its key is then of no use. */
export async function lookUpAccount(
  transport: Transport,
  key: KeyObject,
  context: Context,
  options: { isExpected?: boolean } = {},
): Promise<Account | 'unknown' | 'closed'> {
  try {
    const account = await findAccount(transport, key, context, options);
    if (!account) return 'unknown';
    return account.status === 'deactivated' || account.status === 'revoked' ? 'closed' : account;
  } catch (error) {
    // §7.3.6. The type alone is also what a CA says to an address that it has blocked.
    const isClosed = statusOf(error) === 401 || /deactivated|revoked|not valid|not active/i.test(messageOf(error));
    if (isClosed && isProblem(error, 'unauthorized')) return 'closed';
    throw error;
  }
}

/** CAs refuse an unknown or closed account, or a key that is not its own, in vague terms. `lookUpAccount` tells. */
export function mayBeAccountFault(error: unknown): boolean {
  const types = ['accountDoesNotExist', 'unauthorized', 'malformed', 'badSignatureAlgorithm'];
  return statusOf(error) !== undefined && isProblem(error, ...types);
}

/** RFC 8555 §7.3.2 and §7.3.6. With no changes, it only reads the account. */
export async function updateAccount(
  session: Session,
  changes: { contact?: readonly string[]; status?: 'deactivated' } | undefined,
  context: Context,
): Promise<Account> {
  const request = resourceRequest(AccountSchema, 'the account', session.url);
  const payload = changes && { ...changes, contact: changes.contact?.map(toUri) };
  return (await session.transport.post(session, { ...request, payload, age: 'stored' }, context)).value;
}

/** RFC 8555 §7.3.5. */
export async function changeKey(session: Session, newKey: KeyObject, context: Context): Promise<void> {
  const { transport } = session;
  const { keyChange: url } = await transport.directory(context);
  if (!url) throw new AcmeError('refused', 'this CA cannot change account keys');
  const payload = signJws({ key: newKey }, { url }, { account: session.url, oldKey: jwkOf(session.key) });
  try {
    await transport.post(session, { url, what: 'the new account key', payload, read: () => {} }, context);
  } catch (error) {
    // If the reply was lost, the change went through and our second try was signed with a key that no longer counts.
    if ((await findAccount(transport, newKey, context))?.url !== session.url) throw error;
  }
}

const BindingSchema = v.object({ eab_kid: v.string(), eab_hmac_key: v.string() });

/** ZeroSSL hands out binding credentials for an e-mail address. */
export async function requestBinding(
  http: HttpClient,
  url: string,
  email: string,
  { signal }: Context,
): Promise<ExternalAccount> {
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  const body = new URLSearchParams({ email: email.replace(/^mailto:/, '') }).toString();
  const reply = await http.request({ url, method: 'POST', headers, body, signal });
  const binding = tryJson(BindingSchema, reply.body);
  if (binding) return { kid: binding.eab_kid, hmacKey: binding.eab_hmac_key };
  throw new AcmeError('refused', `${new URL(url).host} gave no credentials for ${email} (HTTP ${reply.status})`, {
    hint: "Check the contact setting, or set eab_kid and eab_hmac_key from the CA's website.",
  });
}

function toUri(contact: string): string {
  return /^[a-z]+:/i.test(contact) ? contact : `mailto:${contact}`;
}
