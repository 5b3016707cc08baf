// The `store` URL, read without connecting.
import { expect, test } from 'vitest';
import { explain } from '../../src/base/errors.ts';
import { serversOf } from '../../src/store/postgres/connection.ts';
import { parseStoreUrl } from '../../src/store/postgres/url.ts';

function refusalOf(url: string): string {
  try {
    return `accepted for ${serversOf(url, {}).map(({ ways }) => ways[0].host)}`;
  } catch (error) {
    return explain(error);
  }
}

test.each([
  ['postgres://acme:k3@tr0ub4dor#7@db.test', { user: 'acme', password: 'k3@tr0ub4dor#7', host: 'db.test' }],
  [
    'postgres://acme:a?b:c%40%zz@db.test:1/x',
    { user: 'acme', password: 'a?b:c@%zz', host: 'db.test', port: '1', dbname: 'x' },
  ],
  ['postgresql://db.test?user=me@corp&password=a+b=@/c', { host: 'db.test', user: 'me@corp', password: 'a+b=@/c' }],
  ['postgres://a.test:1,[::1],b.test:3/x', { host: 'a.test,::1,b.test', port: '1,,3', dbname: 'x' }],
  ['postgres://%2Ftmp%2Fpg/x?dbname=y&options=-c%20a%3Db', { host: '/tmp/pg', dbname: 'y', options: '-c a=b' }],
])('%s is read as psql would, or as its writer meant', (url, expected) => {
  expect(parseStoreUrl(url, {})).toEqual(expected);
});

test('the environment fills in what the URL leaves out', () => {
  const env = { PGSSLMODE: 'require', PGCHANNELBINDING: 'require', PGHOST: 'other.test', PGDATABASE: 'x' };
  expect(parseStoreUrl('postgres://db.test', env)).toEqual({
    host: 'db.test',
    dbname: 'x',
    sslmode: 'require',
    channel_binding: 'require',
  });
});

test.each([
  ['ssl_mode=verify-full', '"ssl_mode" is not supported'],
  ['password=x&SSLMODE=require', '"SSLMODE" is not supported'],
  ['password=x&require_auth=scram-sha-256', '"require_auth" is not supported'],
  ['pgbouncer=true', '"pgbouncer" is not supported'],
  ['sslmode', '"sslmode" has no value'],
  ['gssencmode=require', 'its gssencmode is unknown or not supported'],
  ['target_session_attrs=standby', 'its target_session_attrs is unknown or not supported'],
  ['connect_timeout=soon', 'its connect_timeout is unknown'],
  ['port=1,2', 'differ in length'],
])('?%s is refused by name', (query, message) => {
  expect(refusalOf(`postgres://db.test/x?${query}`)).toContain(message);
});

test('whatever signs a password has, no part of it is looked up or shown', () => {
  const signs = [...'@#/?:&=%,+[] '];
  const passwords = signs.flatMap((a) => signs.flatMap((b) => signs.map((c) => `4711${a}qqa${b}qqb${c}qqc`)));
  const urls = passwords.flatMap((password) => [
    `postgres://acme:${password}@db.test`,
    `postgres://acme:${password}@db.test:5432/x?sslmode=require`,
    `postgres://db.test?password=${password}`,
    `postgres://db.test/x?ssl_mode=require&password=${password}`,
  ]);
  expect(urls.filter((url) => /qq|4711|accepted for (?!db\.test$)/.test(refusalOf(url)))).toEqual([]);
});
