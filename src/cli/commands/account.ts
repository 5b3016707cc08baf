import { updateAccount } from '../../acme/account.ts';
import { thumbprintOf } from '../../acme/jws.ts';
import { keyTypeOf } from '../../pki/keys.ts';
import { rollOverKey } from '../../renewal/accounts.ts';
import { accountStoreOf } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';
import { print, printable } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const action = invocation.parsed.argument ?? 'show';
  const config = await invocation.load('settings');
  const store = accountStoreOf(config);
  return invocation.work(config, action === 'deactivate' ? action : 'account', async (run) => {
    const { context } = run;
    const session = await (await run.network()).connections.session(config);
    if (action === 'rollover') {
      await rollOverKey(config, session, context);
      context.log.done(`the account has a new key, in ${store.keyFile}`);
    } else if (action === 'update') {
      const { contact } = config.settings;
      await store.saveAccount(await updateAccount(session, { contact }, context));
      context.log.done(
        contact.length > 0 ? `the contact is now ${contact.join(', ')}` : 'the account now has no contact',
      );
    } else if (action === 'deactivate') {
      await store.saveAccount(await updateAccount(session, { status: 'deactivated' }, context));
      context.log.done(`deactivated the account ${session.url}`);
    } else {
      const { status, contact = [] } = await updateAccount(session, undefined, context);
      const facts = {
        CA: config.ca.directoryUrl,
        URL: session.url,
        Status: status,
        Contact: contact.join(', ') || 'none',
        Key: `${keyTypeOf(session.key)}, in ${store.keyFile}`,
        Thumbprint: thumbprintOf(session.key),
      };
      for (const [label, text] of Object.entries(facts)) print(`${`${label}:`.padEnd(12)}${printable(text)}`);
    }
  });
}
