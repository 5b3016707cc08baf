import { mayBeAccountFault, type Session, updateAccount } from '../../acme/account.ts';
import { thumbprintOf } from '../../acme/jws.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { printable } from '../../base/text.ts';
import { keyTypeOf } from '../../pki/keys.ts';
import { accountNameOf, rollOverKey } from '../../renewal/issue/account.ts';
import type { AccountSettings } from '../../renewal/settings.ts';
import type { StoredAccount } from '../../store/store.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

type Action = (stored: StoredAccount, settings: AccountSettings, session: Session, context: Context) => Promise<void>;

const ACTIONS: Record<string, Action> = { show, update, rollover, deactivate };

export async function run(invocation: Invocation): Promise<number> {
  const name = invocation.parsed.argument ?? 'show';
  const action = ACTIONS[name] ?? show;
  const config = await invocation.load('settings');
  return invocation.work(config, name === 'deactivate' ? name : 'account', async (services) => {
    const { context, store } = services;
    const session = await (await services.network()).sessions.open(config);
    try {
      await store.withAccount(accountNameOf(config), context, (stored) =>
        action(stored, config.settings, session, context),
      );
    } catch (error) {
      if (!(error instanceof AcmeError) || error.hint || !mayBeAccountFault(error)) throw error;
      throw new AcmeError(error.code, error.message, {
        ...error,
        hint: 'Run "acme check" to see if the CA still takes this account.',
      });
    }
  });
}

async function show({ keyFile }: StoredAccount, _: AccountSettings, session: Session, context: Context): Promise<void> {
  const { status, contact = [] } = await updateAccount(session, undefined, context);
  const facts = {
    CA: session.transport.ca.directoryUrl,
    URL: session.url,
    Status: status,
    Contact: contact.join(', ') || 'none',
    Key: `${keyTypeOf(session.key)}, in ${keyFile}`,
    Thumbprint: thumbprintOf(session.key),
  };
  for (const [label, text] of Object.entries(facts)) print(`${`${label}:`.padEnd(12)}${printable(text)}`);
}

/** Reports what the CA has afterwards, since some ignore the request. */
async function update(
  stored: StoredAccount,
  { contact }: AccountSettings,
  session: Session,
  context: Context,
): Promise<void> {
  const account = await updateAccount(session, { contact }, context);
  await stored.save({ registration: account });
  const listed = (addresses: readonly string[] = []): string =>
    addresses.map((address) => address.replace(/^mailto:/i, '')).join(', ');
  const [wanted, kept] = [listed(contact), listed(account.contact)];
  const comparable = (list: string): string => list.toLowerCase().split(', ').sort().join();
  if (comparable(kept) === comparable(wanted)) {
    context.log.done(wanted ? `the contact is now ${wanted}` : 'the account now has no contact');
  } else {
    const has = kept ? `has ${kept}` : 'stores none; set notify_url to hear of a failure';
    context.log.warn(`the CA ignored the change of contact, and ${has}`);
  }
}

async function rollover(
  stored: StoredAccount,
  settings: AccountSettings,
  session: Session,
  context: Context,
): Promise<void> {
  await rollOverKey(stored, settings, session, context);
  context.log.done(`the account has a new key, in ${stored.keyFile}`);
}

async function deactivate(
  stored: StoredAccount,
  _: AccountSettings,
  session: Session,
  context: Context,
): Promise<void> {
  await stored.save({ registration: await updateAccount(session, { status: 'deactivated' }, context) });
  context.log.done(`deactivated the account ${session.url}`);
}
