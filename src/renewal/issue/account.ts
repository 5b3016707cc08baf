// Opening an account: the stored one, a new one, or the stored one mended.

import type { KeyObject } from 'node:crypto';
import {
  changeKey,
  createAccount,
  lookUpAccount,
  requestBinding,
  type Session,
  termsNotAccepted,
} from '../../acme/account.ts';
import type { ExternalAccount } from '../../acme/jws.ts';
import { HOW_TO_REGISTER } from '../../acme/problem.ts';
import type { Directory } from '../../acme/resources.ts';
import type { Transport } from '../../acme/transport.ts';
import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, codeOf, invalidInput } from '../../base/errors.ts';
import { withoutCredentials } from '../../base/url.ts';
import type { HttpClient } from '../../net/http.ts';
import { isTransient } from '../../net/retry.ts';
import { keyType } from '../../pki/key-type.ts';
import { generateKey, readKey } from '../../pki/keys.ts';
import type { AccountName, Store, StoredAccount } from '../../store/store.ts';
import type { AccountSettings, NetworkSettings, Target } from '../settings.ts';
import type { Connections } from './network.ts';

interface Opening extends Target<AccountSettings> {
  stored: StoredAccount;
  transport: Transport;
  /** For a CA's binding service. */
  http: HttpClient;
  /** Ask the CA whether it still knows the account, even if its URL is stored. */
  verify?: boolean;
}

type OpenAccount = Session & { created: boolean };

export function accountNameOf({ settings, ca }: Target<AccountSettings>): AccountName {
  return { directoryUrl: ca.directoryUrl, name: settings.account, keyFile: settings.accountKey };
}

/** The accounts of one run. Each is opened once and verified at most once, however many certificates use it. */
export class Sessions {
  readonly #store: Pick<Store, 'withAccount'>;
  readonly #connections: Connections;
  readonly #context: Context;
  readonly #opened = new Map<string, Promise<OpenAccount>>();
  readonly #verified = new Map<string, Promise<OpenAccount>>();

  constructor(store: Pick<Store, 'withAccount'>, connections: Connections, context: Context) {
    this.#store = store;
    this.#connections = connections;
    this.#context = context;
  }

  /** With `verify`, the CA is asked whether it still knows the account, which is mended if the settings allow. */
  async open(target: Target<AccountSettings & NetworkSettings>, { verify = false } = {}): Promise<OpenAccount> {
    const name = accountNameOf(target);
    const id = JSON.stringify(name);
    const transport = await this.#connections.transport(target);
    const opening = { ...target, transport, http: this.#connections.http(target.settings), verify };
    const account = await cached(verify || this.#verified.has(id) ? this.#verified : this.#opened, id, () =>
      this.#store.withAccount(name, this.#context, (stored) => openAccount({ ...opening, stored }, this.#context)),
    );
    return { ...account, transport };
  }
}

/** The stored account, or a new one if the terms are accepted. */
async function openAccount(opening: Opening, context: Context): Promise<OpenAccount> {
  const { settings, stored, transport, verify } = opening;
  // dehydrated and our earlier releases name the account's folder after the URL with its credentials.
  if (transport.ca.urlWithCredentials) await stored.inherit(transport.ca.urlWithCredentials);
  if (settings.oldCa && (await stored.inherit(settings.oldCa))) {
    context.log.info(`reusing the account from ${withoutCredentials(settings.oldCa)}`);
  }
  refuseIfDeactivated(stored);
  await finishRollover(stored, transport, context);
  if (stored.key === undefined) return register(opening, undefined, context);

  const key = readKey(stored.key, stored.keyFile);
  const url = accountUrlAt(await transport.directory(context), stored);
  if (url && !verify) {
    transport.prefetchNonce(context);
    return { transport, key, url, created: false };
  }

  const found = await lookUpAccount(transport, key, context);
  if (typeof found === 'object') {
    if (url && found.url !== url) context.log.warn(`the account key belongs to ${found.url}, not ${url}; using that`);
    await stored.save({ registration: found });
    return { transport, key, url: found.url, created: false };
  }
  if (url || found === 'closed') {
    const trouble = explainRefusedAccount(found, stored.keyFile, settings);
    context.log.warn(`${trouble}; registering ${found === 'closed' ? 'a new one' : 'it again'}`);
  }
  // A CA never takes the key of a closed account again.
  return register(opening, found === 'closed' ? undefined : key, context);
}

/** The stored URL, if it is at this CA. A folder that is shared with OLDCA may hold the old CA's. */
export function accountUrlAt({ newAccount }: Directory, { url }: Pick<StoredAccount, 'url'>): string | undefined {
  return url && new URL(url).origin === new URL(newAccount).origin ? url : undefined;
}

/** The user deactivated this account with our own command, so no new one is registered behind their back. */
export function refuseIfDeactivated({
  isDeactivated,
  keyFile,
}: Pick<StoredAccount, 'isDeactivated' | 'keyFile'>): void {
  if (!isDeactivated) return;
  throw new AcmeError('no-account', `the account with the key ${keyFile} has been deactivated`, {
    hint: {
      command: 'Move its folder away, then run "acme register --accept-terms".',
      manager: 'Move its folder away, then set "accept_terms: true".',
    },
  });
}

/** Says why the CA refuses a stored account. Throws that, with what to do, unless the settings let us register anew. */
export function explainRefusedAccount(
  found: 'unknown' | 'closed',
  keyFile: string,
  { acceptTerms, accountKey }: Pick<AccountSettings, 'acceptTerms' | 'accountKey'>,
): string {
  const message = `the CA ${found === 'closed' ? 'has deactivated the account with' : 'knows no account for'} the key ${keyFile}`;
  if (found === 'closed' && accountKey) {
    throw new AcmeError('no-account', message, { hint: 'Give account_key another key, or remove it.' });
  }
  if (acceptTerms) return message;
  throw new AcmeError('no-account', message, { hint: HOW_TO_REGISTER });
}

/** Without `existing`, it makes a key. A stored key is set aside only when the terms and the binding are at hand. */
async function register(opening: Opening, existing: KeyObject | undefined, context: Context): Promise<OpenAccount> {
  const { settings, stored, transport } = opening;
  if (!settings.acceptTerms) {
    const hint = {
      command: 'To agree, run "acme register --accept-terms".',
      manager: 'To agree, set "accept_terms: true".',
    };
    throw await termsNotAccepted(transport, hint, context);
  }
  const externalAccount = await bindingFor(opening, context);
  let key = existing;
  if (!key) {
    if (stored.key !== undefined)
      context.log.warn(`the old key is kept as ${await stored.retire(context.clock.now())}`);
    // Stored first: some bindings work only once, so an account whose key we lost could not be made again.
    const pem = await newAccountKey(settings);
    await stored.save({ key: pem });
    key = readKey(pem);
  }
  const registration = { acceptTerms: true, contact: settings.contact, externalAccount };
  const account = await createAccount(transport, key, registration, context).catch(async (error: unknown) => {
    // dehydrated takes a key for proof of an account, so none stays behind after a clear no.
    if (!existing && !isTransient(error) && codeOf(error) !== 'aborted') await stored.save({ key: null });
    throw error;
  });
  await stored.save({ registration: account });
  context.log.done(`registered the account ${account.url}`);
  return { transport, key, url: account.url, created: true };
}

async function bindingFor(
  { settings, ca, isFallback, transport, http }: Opening,
  context: Context,
): Promise<ExternalAccount | undefined> {
  const { eabKid, eabHmacKey } = settings;
  const [contact] = settings.contact;
  // There is one binding in the settings. It is the fallback's only if that can get by in no other way.
  const needsOurs = !(ca.bindingUrl && contact) && (await transport.directory(context)).meta?.externalAccountRequired;
  if (!isFallback || needsOurs) {
    if (eabKid && eabHmacKey) return { kid: eabKid, hmacKey: eabHmacKey };
    if (eabKid || eabHmacKey) throw invalidInput('eab_kid and eab_hmac_key go together, and only one has a value');
  }
  if (!ca.bindingUrl) return undefined;
  if (contact) return requestBinding(http, ca.bindingUrl, contact, context);
  throw invalidInput('this CA needs to know who you are', 'Set contact, or eab_kid and eab_hmac_key.');
}

/** The new key is stored before the CA hears of it, so whichever of the two counts after a crash, we have it. */
export async function rollOverKey(
  stored: StoredAccount,
  settings: AccountSettings,
  session: Session,
  context: Context,
): Promise<void> {
  const pem = stored.nextKey ?? (await newAccountKey(settings));
  await stored.save({ nextKey: pem });
  await changeKey(session, readKey(pem), context);
  await stored.promoteNextKey();
}

async function finishRollover(stored: StoredAccount, transport: Transport, context: Context): Promise<void> {
  const pem = stored.nextKey;
  if (pem === undefined || typeof (await lookUpAccount(transport, readKey(pem), context)) !== 'object') return;
  await stored.promoteNextKey();
  context.log.info('finished an interrupted rollover of the account key');
}

function newAccountKey({ accountKeyAlgo, accountKeySize }: AccountSettings): Promise<string> {
  return generateKey(keyType(accountKeyAlgo, accountKeySize));
}
