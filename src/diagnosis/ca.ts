// What can be wrong between us and the CA: the network, the clock, the account and the CA's own rules.
import { lookUpAccount } from '../acme/account.ts';
import type { CaProvider } from '../acme/ca.ts';
import { checkProfile } from '../acme/order.ts';
import { orderRefusals, registrationRefusals } from '../acme/policy.ts';
import type { Directory } from '../acme/resources.ts';
import type { Transport } from '../acme/transport.ts';
import type { Context } from '../base/context.ts';
import { AcmeError, invalidInput } from '../base/errors.ts';
import { readKey } from '../pki/keys.ts';
import { accountNameOf, accountUrlAt, explainRefusedAccount, refuseIfDeactivated } from '../renewal/issue/account.ts';
import { fallbackOf } from '../renewal/issue/other-cas.ts';
import type { Services } from '../renewal/services.ts';
import type { CertificateSpec, Target } from '../renewal/settings.ts';
import type { StoredAccount } from '../store/store.ts';
import type { Checklist } from './checklist.ts';

type CaDependencies = Pick<Services, 'network' | 'store' | 'clock' | 'context'>;

/** Reports the names and settings that this CA is known to refuse. */
export function checkRules({ alias, names, settings, ca }: CertificateSpec, list: Checklist): void {
  for (const refusal of orderRefusals(ca, { ...settings, names })) list.fail(alias, refusal);
}

/** Checks the CA and its fallback. Returns the CA's directory, if it could be reached. */
export async function checkCa(
  services: CaDependencies,
  target: Target,
  list: Checklist,
  providers: readonly CaProvider[],
): Promise<Directory | undefined> {
  const { clock, context } = services;
  const transport = await checkAccess(services, target, list);
  if (transport) {
    await list.check('clock', () => {
      clock.compare(transport.clockOffset);
      if (clock.fault) throw clock.fault;
      return transport.clockOffset === undefined ? undefined : "it agrees with the CA's";
    });
  }
  const directory = await transport?.directory(context).catch(() => undefined);
  if (directory) await list.check('profile', () => void checkProfile(directory, target.settings.profile));
  const fallback = fallbackOf(target, providers);
  if (fallback) await checkAccess(services, fallback, list);
  return directory;
}

/** Whether the CA answers, and we have or can get an account there. */
async function checkAccess(services: CaDependencies, target: Target, list: Checklist): Promise<Transport | undefined> {
  const { store, context } = services;
  const { connections } = await services.network();
  const prefix = target.isFallback ? 'fallback ' : '';
  const reach = async (): Promise<string> => `${(await connections.transport(target)).ca.directoryUrl} answers`;
  const fix = `Look at the ${target.isFallback ? 'fallback_ca' : 'ca'} setting, and at this machine's network and proxy.`;
  const transport = (await list.check(`${prefix}CA`, reach, fix)) ? await connections.transport(target) : undefined;
  const subject = `${prefix}account`;
  await list.check(subject, () =>
    store.withAccount(accountNameOf(target), context, (stored) =>
      checkAccount({ subject, target, stored, transport }, list, context),
    ),
  );
  return transport;
}

interface AccountCheck {
  subject: string;
  target: Target;
  stored: StoredAccount;
  transport?: Transport;
}

/** Changes nothing. A fault that the next renewal would mend by itself is only a warning. */
async function checkAccount(check: AccountCheck, list: Checklist, context: Context): Promise<string | undefined> {
  const { subject, target, stored, transport } = check;
  const { settings, ca } = target;
  refuseIfDeactivated(stored);
  const directory = await transport?.directory(context);
  if (stored.key === undefined) {
    checkRegistration(check, directory, list);
    if (settings.acceptTerms) return undefined;
    throw new AcmeError('no-account', `there is none at ${ca.directoryUrl} yet`, {
      hint: 'Run "acme register --accept-terms".',
    });
  }
  const key = readKey(stored.key, stored.keyFile);
  if (!transport || !directory) return undefined;
  const url = accountUrlAt(directory, stored);
  const found = await lookUpAccount(transport, key, context, { isExpected: url !== undefined });
  if (typeof found === 'string') {
    checkRegistration(check, directory, list);
    list.warn(subject, `${explainRefusedAccount(found, stored.keyFile, settings)}; the next renewal registers anew`);
    return undefined;
  }
  if (url && url !== found.url)
    list.warn(subject, `its key belongs to ${found.url}, not ${url}; "acme register" mends that`);
  return `${found.url} is ${found.status}`;
}

function checkRegistration({ subject, target }: AccountCheck, directory: Directory | undefined, list: Checklist): void {
  const { settings, ca } = target;
  const needsBinding = ca.policy?.needsBinding || (directory?.meta?.externalAccountRequired && !ca.bindingUrl);
  if (!target.isFallback && !settings.eabKid !== !settings.eabHmacKey) {
    list.fail(subject, invalidInput('only one of eab_kid and eab_hmac_key has a value', 'Set both, or neither.'));
  }
  const key = { keyAlgo: settings.accountKeyAlgo, keySize: settings.accountKeySize };
  const wanted = { ...key, contact: settings.contact, hasBinding: Boolean(settings.eabKid && settings.eabHmacKey) };
  for (const refusal of registrationRefusals({ ...ca, policy: { ...ca.policy, needsBinding } }, wanted)) {
    list.fail(subject, refusal);
  }
}
