import { describe, expect, test } from 'vitest';
import { succeeded } from '../support/dehydrated.ts';
import { claimPort80, installed, startCaddy, startDns, validFor, workspace } from '../support/index.ts';

describe.skipIf(!installed('caddy'))("Caddy's acme_server", () => {
  test('registers, issues, renews and deactivates', async ({ skip }) => {
    if (!(await claimPort80())) skip();
    const [caddy, dns] = await Promise.all([startCaddy(), startDns()]);
    const settings = { listen: '127.0.0.1:80', dns: dns.settings, contact: 'me@a.test' };
    const home = workspace({ 'domains.txt': 'localhost\n' }).config(caddy.settings, settings);
    const acme = async (...args: string[]) => succeeded(await home.acme(args));

    await acme('renew', '--accept-terms');
    expect(await home.judge('localhost', caddy.rootFile)).toEqual(validFor('localhost'));
    const serial = await home.serial('localhost');
    // Its certificates live for twelve hours, which must not make them due at once.
    await acme('renew');
    expect(await home.serial('localhost')).toBe(serial);
    await acme('renew', '--force');
    expect(await home.serial('localhost')).not.toBe(serial);
    expect(await home.judge('localhost', caddy.rootFile)).toEqual(validFor('localhost'));

    await acme('account', 'update', '--contact', 'new@a.test');
    expect((await acme('account')).stdout).toContain('mailto:new@a.test');
    await acme('account', 'deactivate');
    expect((await home.acme(['renew', '--force'])).stderr).toContain('deactivated');
  });
});
