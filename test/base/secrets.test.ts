import { expect, it } from 'vitest';
import { Logger } from '../../src/base/context.ts';
import { AcmeError } from '../../src/base/errors.ts';
import { secretsIn } from '../../src/base/secrets.ts';

const SECRET = 's3cr/et+"pass';

function logger(secrets = [SECRET]) {
  const seen = [];
  const sink = {
    write: ({ message }) => seen.push(message),
    show(text) {
      seen.push(text);
      return () => {};
    },
  };
  return { log: new Logger(sink).masking(secrets), seen };
}

it.each(['debug', 'info', 'done', 'warn', 'error', 'show'])('log.%s masks a secret', (method) => {
  const { log, seen } = logger();
  log[method](`with ${SECRET}, twice: ${SECRET}`);
  expect(seen).toEqual(['with [secret], twice: [secret]']);
});

it.each([
  ['percent-encoded', encodeURIComponent(SECRET)],
  ['percent-encoded in lower case', 's3cr%2fet%2b%22pass'],
  ['escaped as in JSON', 's3cr\\/et+\\"pass'],
])('a secret is masked when it is %s', (_, spelling) => {
  expect(logger().log.mask(`<${spelling}>`)).toBe('<[secret]>');
});

it('a logger for one certificate, or with more secrets, keeps the earlier ones', () => {
  const { log } = logger();
  expect(log.about('a').mask(SECRET)).toBe('[secret]');
  expect(log.masking(['another']).mask(`${SECRET} another`)).toBe('[secret] [secret]');
});

it('a secret that begins with another is masked whole', () => {
  expect(logger(['abcdef', 'abcdef-tail']).log.mask('abcdef-tail')).toBe('[secret]');
});

it('the text of an error is masked, in its message and in its hint', () => {
  const error = new AcmeError('refused', `bad ${SECRET}`, { hint: `Change ${SECRET}.` });
  expect(logger().log.describe(error)).toBe('bad [secret]. Change [secret].');
});

it('a value that is short enough to be a word is not masked', () => {
  expect(logger(['the']).log.mask('the end')).toBe('the end');
});

it.each([
  ['postgres://acme:k3@tr0ub4dor#7@db.test/acme', 'k3@tr0ub4dor#7'],
  ['smtp://me@mail.test:hunter%2022@mail.test?to=you@mail.test', 'hunter 22'],
  ['me:hunter22', 'hunter22'],
  ['https://hc-ping.com/0123456789abcdef/backup', '0123456789abcdef'],
  ['https://gotify.test/message?token=hunter22', 'hunter22'],
])('of the secret %s, the part %s is masked alone too', (secret, part) => {
  expect(logger(secretsIn(secret)).log.mask(`<${part}>`)).toBe('<[secret]>');
});
