import { inspect } from 'node:util';
import { beforeAll, describe, expect, test } from 'vitest';
import { proxyFor } from '../../src/net/proxy.ts';
import { isTransient } from '../../src/net/retry.ts';
import {
  failureOf,
  freePort,
  httpClient,
  installed,
  makeTls,
  openssl,
  serve,
  startProxy,
  startService,
  until,
  workspace,
} from '../support/index.ts';

const SECRET_PATH = '/secret-path?token=secret-token';

test('sends a request, and returns any status as a reply', async () => {
  const server = await startService(() => ({ status: 418, headers: { 'X-Kind': 'pot' }, body: 'thé' }));
  const request = { url: `${server.url}/a?b=c`, method: 'POST', headers: { 'x-mine': '1' }, body: 'café' } as const;
  expect(await httpClient().request(request)).toMatchObject({ status: 418, headers: { 'x-kind': 'pot' }, body: 'thé' });
  expect(server.requests).toMatchObject([
    { method: 'POST', path: '/a', body: 'café', headers: { 'x-mine': '1', 'user-agent': 'rehydrated/0.0.0' } },
  ]);
});

test('takes a reply of 1 MiB and no more', async () => {
  const { url } = await startService(({ path }) => ({ body: 'x'.repeat(Number(path.slice(1))) }));
  const http = httpClient();
  expect((await http.request({ url: `${url}/${2 ** 20}` })).body).toHaveLength(2 ** 20);
  expect(await failureOf(http.request({ url: `${url}/${2 ** 20 + 1}` }))).toMatchObject({ code: 'malformed' });
});

test.each(['headers', 'body'])('times out waiting for the %s', async (part) => {
  const { url } = await serve((_, response) => part === 'body' && response.write('a start'));
  const error = await failureOf(httpClient({ timeout: 200 }).request({ url: url + SECRET_PATH }));
  expect(error).toMatchObject({ code: 'unreachable', message: expect.stringContaining('did not answer') });
  expect(inspect(error)).not.toContain('secret');
});

test('an interrupt ends a request and closes its connection', async () => {
  const controller = new AbortController();
  let closed = false;
  const { url } = await serve((request) => {
    request.socket.on('close', () => {
      closed = true;
    });
    controller.abort();
  });
  expect(await failureOf(httpClient().request({ url, signal: controller.signal }))).toMatchObject({ code: 'aborted' });
  await until(() => closed);
});

test('an error names the host, but not the path or query', async () => {
  const hangsUp = await serve((request) => request.socket.destroy());
  for (const port of [hangsUp.port, await freePort()]) {
    const error = await failureOf(httpClient().request({ url: `http://127.0.0.1:${port}${SECRET_PATH}` }));
    expect(error).toMatchObject({ code: 'unreachable', message: expect.stringContaining(`127.0.0.1:${port}`) });
    expect(inspect(error, { depth: null })).not.toContain('secret');
  }
});

test('follows redirects only when asked, and not for ever', async () => {
  const server = await startService(({ path }) =>
    path === '/end' ? { body: 'there' } : { status: 302, headers: { location: path === '/loop' ? 'loop' : 'end' } },
  );
  const http = httpClient();
  expect(await http.request({ url: `${server.url}/start` })).toMatchObject({ status: 302 });
  expect(await http.request({ url: `${server.url}/start`, followRedirects: true })).toMatchObject({ body: 'there' });
  expect(await http.request({ url: `${server.url}/loop`, followRedirects: true })).toMatchObject({ status: 302 });
  expect(server.requests.filter(({ path }) => path === '/loop')).toHaveLength(11);
});

test.each([
  ['https://ca.test', { https_proxy: 'one:1', HTTPS_PROXY: 'two:2', all_proxy: 'three:3' }, 'http://one:1/'],
  ['https://ca.test', { http_proxy: 'one:1', ALL_PROXY: 'https://two:2' }, 'https://two:2/'],
  ['http://ca.test', { https_proxy: 'one:1', HTTP_PROXY: 'two:2' }, undefined],
  ['https://a.ca.test', { https_proxy: 'one:1', no_proxy: 'x.test, .CA.test' }, undefined],
  ['https://orca.test', { https_proxy: 'one:1', no_proxy: 'ca.test' }, 'http://one:1/'],
  ['https://[::1]:8443', { https_proxy: 'one:1', NO_PROXY: '::1' }, undefined],
  ['https://ca.test', { https_proxy: 'one:1', no_proxy: '*' }, undefined],
  ['https://ca.test', { https_proxy: 'one:1', no_proxy: '', NO_PROXY: 'ca.test' }, undefined],
  ['https://ca.test', { https_proxy: 'one:1', no_proxy: 'x.test', NO_PROXY: 'ca.test' }, 'http://one:1/'],
  ['https://a.ca.test', { https_proxy: 'one:1', no_proxy: 'ca.test.' }, undefined],
  ['https://ca.test.', { https_proxy: 'one:1', no_proxy: '.ca.test' }, undefined],
  ['https://ca.test.', { https_proxy: 'one:1', no_proxy: '.' }, 'http://one:1/'],
])('the proxy for %s with %j is %s', (url, env, proxy) => {
  expect(proxyFor(new URL(url), {}, env)?.href).toBe(proxy);
});

describe.skipIf(!installed('openssl'))('with a private root', () => {
  let tls: Awaited<ReturnType<typeof makeTls>>;
  let otherRoot: string;
  let url: string;

  beforeAll(async () => {
    tls = await makeTls();
    otherRoot = (await makeTls()).ca;
    ({ url } = await startService(() => ({ body: 'hello' }), { tls }));
  });

  test('it is refused by default, for good, with advice', async () => {
    const error = await failureOf(httpClient().request({ url }));
    expect(error).toMatchObject({ code: 'unreachable', hint: expect.stringContaining('ca_bundle') });
    expect(isTransient(error)).toBe(false);
  });

  test.each([false, true])('it is trusted when given (pinned: %s)', async (pinned) => {
    expect(await httpClient({ trust: { roots: [tls.ca], pinned } }).request({ url })).toMatchObject({ body: 'hello' });
  });

  test.each(['SSL_CERT_FILE', 'CURL_CA_BUNDLE'])('it is trusted through %s, by parallel requests too', async (name) => {
    const http = httpClient({ trust: { roots: [otherRoot] }, env: { [name]: tls.caFile } });
    const replies = await Promise.all([http.request({ url }), http.request({ url })]);
    expect(replies).toMatchObject([{ body: 'hello' }, { body: 'hello' }]);
  });

  test('it is trusted through SSL_CERT_DIR', async () => {
    const hash = await openssl('x509', '-in', tls.caFile, '-noout', '-hash');
    const { folder } = workspace({ [`${hash.trim()}.0`]: tls.ca });
    const http = httpClient({ env: { SSL_CERT_DIR: folder } });
    expect(await http.request({ url })).toMatchObject({ body: 'hello' });
  });

  test('pinning another root shuts it out', async () => {
    const http = httpClient({ trust: { roots: [otherRoot], pinned: true }, env: { SSL_CERT_FILE: tls.caFile } });
    expect(await failureOf(http.request({ url }))).toMatchObject({ code: 'unreachable' });
  });

  test('`insecure` accepts it', async () => {
    expect(await httpClient({ insecure: true }).request({ url })).toMatchObject({ body: 'hello' });
  });

  test('requests go through https_proxy, unless no_proxy names the host', async () => {
    const proxy = await startProxy();
    for (const no_proxy of ['other.test', '127.0.0.1']) {
      const http = httpClient({ trust: { roots: [tls.ca] }, env: { https_proxy: proxy.url, no_proxy } });
      expect(await http.request({ url })).toMatchObject({ body: 'hello' });
      expect(proxy.log).toEqual([{ target: new URL(url).host, status: 200 }]);
    }
  });

  test.each([
    ['CORP\\me:pw', 'CORP\\me:pw'],
    ['me:100%#sure', 'me:100%#sure'],
    ['token', 'token:'],
  ])('a proxy gets %s from its URL, as curl would send it', async (written, auth) => {
    const proxy = await startProxy({ auth });
    const env = { HTTPS_PROXY: proxy.url.replace('//', `//${written}@`) };
    await httpClient({ trust: { roots: [tls.ca] }, env }).request({ url });
    expect(proxy.log).toMatchObject([{ status: 200 }]);
  });

  test('a proxy gets its password, which no error shows', async () => {
    const proxy = await startProxy({ auth: 'me:p@ss:w%rd' });
    const through = (proxyUser: string) => httpClient({ trust: { roots: [tls.ca] }, proxy: proxy.url, proxyUser });
    expect(await through('me:p@ss:w%rd').request({ url })).toMatchObject({ body: 'hello' });
    const error = await failureOf(through('me:mistaken').request({ url }));
    expect(error.message).toContain('407');
    expect(inspect(error, { depth: null })).not.toContain('mistaken');
  });
});
