import { beforeAll, describe, expect, test } from 'vitest';
import { site } from '../support/fault-site.ts';
import { makeTls, until } from '../support/index.ts';
import { canRunPostfix, startPostfix } from '../support/postfix.ts';

const PASSWORD = 'p@ss/w#rd%';
const LOGIN = `me@home.test:${PASSWORD}`;
const TO = 'to=owner@home.test';

describe.skipIf(!canRunPostfix())('alerts through Postfix', () => {
  let tls: Awaited<ReturnType<typeof makeTls>>;
  let postfix: Awaited<ReturnType<typeof startPostfix>>;
  beforeAll(async () => {
    tls = await makeTls();
    postfix = await startPostfix(tls, { login: LOGIN, mailboxes: ['owner@home.test', 'owner+acme@home.test'] });
  });

  /** Each test has a sender of its own, by which it finds its mails. */
  const mailsFrom = (sender: string, count = 1) =>
    until(() => {
      const mails = postfix.mails().filter((mail) => mail.startsWith(`Return-Path: <${sender}>`));
      return mails.length >= count && mails;
    });
  const headersOf = (mail: string) => mail.split('\n\n')[0].replace(/\n[ \t]+/g, ' ');

  async function checkNotify(notify_url: string, settings = {}) {
    const user = (await site({ notify_url, ...settings })).write({ 'domains.txt': '' });
    return user.acme(['check', '--notify']);
  }

  test("a failure and the recovery arrive, and a CA's words add no header", async () => {
    const url = `smtp://${LOGIN}@localhost:${postfix.ports.starttls}?to=owner+acme@home.test`;
    const user = await site({ notify_url: url, ca_bundle: tls.caFile });
    const detail = 'no\r\nBcc: spy@home.test\r\n\r\n.\r\nMAIL FROM:<spy@home.test>';
    user.ca.inject('newOrder', { problem: { type: 'rejectedIdentifier', detail } });
    expect((await user.renew()).code).toBe(1);
    const [failure] = await mailsFrom('me@home.test');
    expect(headersOf(failure)).toMatch(/^Subject: Certificate renewal is failing on .*: a\.test$/m);
    expect(headersOf(failure)).toContain('Delivered-To: owner+acme@home.test');
    expect(headersOf(failure)).toContain('with ESMTPSA');
    expect(headersOf(failure)).not.toContain('spy');
    expect(failure.replace(/=\n/g, '')).toContain('spy@home.test');
    await user.renewed('--force');
    expect((await mailsFrom('me@home.test', 2)).join()).toContain('Subject: Certificate renewal works again');
  });

  test('check --notify sends a test mail over smtps://', async () => {
    const url = `smtps://${LOGIN}@127.0.0.1:${postfix.ports.tls}?from=smtps@home.test&${TO}`;
    expect((await checkNotify(url, { ca_bundle: tls.caFile })).stdout).toContain('a test alert was accepted');
    expect((await mailsFrom('smtps@home.test'))[0]).toContain('Subject: This is a test.');
  });

  test.each([
    ['starttls', 'with ESMTPS '],
    ['plain', 'with ESMTP '],
  ])('with no password, a relay on the %s port needs no trusted certificate', async (port, stamp) => {
    await checkNotify(`smtp://localhost:${postfix.ports[port]}?from=${port}@home.test&${TO}`);
    expect(headersOf((await mailsFrom(`${port}@home.test`))[0])).toContain(stamp);
  });

  test.each([
    ['a server without TLS', 'smtp', 'plain', 'only over TLS'],
    ['an unknown certificate after STARTTLS', 'smtp', 'starttls', 'ca_bundle'],
    ['an unknown certificate on a TLS port', 'smtps', 'tls', 'ca_bundle'],
    ['a port that starts in plain text', 'smtps', 'starttls', 'use smtp://'],
  ])('the password is not sent to %s, even with "insecure"', async (_, scheme, port, advice) => {
    const url = `${scheme}://me:never-sent@localhost:${postfix.ports[port]}?${TO}`;
    const { code, stderr } = await checkNotify(url, { insecure: true });
    expect(code).toBe(1);
    expect(stderr).toContain(advice);
    expect(postfix.logins).not.toContain('me:never-sent');
  });

  test('a wrong password is tried once, and is not shown', async () => {
    const url = `smtp://me:not-the-one@localhost:${postfix.ports.starttls}?${TO}`;
    const { stdout, stderr } = await checkNotify(url, { ca_bundle: tls.caFile });
    expect(stderr).toContain('Check the user and password');
    expect(stdout + stderr).not.toContain('not-the-one');
    expect(postfix.logins.filter((login) => login === 'me:not-the-one')).toHaveLength(1);
  });

  test('a recipient that is refused is a failure, though another gets the mail', async () => {
    const url = `smtp://localhost:${postfix.ports.plain}?from=two@home.test&${TO},typo@home.test`;
    expect((await checkNotify(url)).stderr).toContain('refused mail to typo@home.test');
    expect(await mailsFrom('two@home.test')).toHaveLength(1);
  });
});

test.each([
  ['smtp://me:hunter22@mail.test', 'whom to write to'],
  ['smtp://me:hunter22@mail.test?too=a@b.test', 'only "from" and "to"'],
  ['smtp://me:hunter22@mail.test?to=a@b.test%0d%0aBcc:c@d.test', 'plain mail addresses'],
  ['smtp://hunter22@mail.test?to=a@b.test', 'no password'],
])('%s is refused', async (notify_url, reason) => {
  const { code, stderr } = await (await site({ notify_url })).renew();
  expect(code).toBe(2);
  expect(stderr).toContain(reason);
  expect(stderr).not.toContain('hunter22');
});
