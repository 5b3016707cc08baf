import { expect, test, vi } from 'vitest';
import { AcmeError } from '../../src/base/errors.ts';
import { DAY } from '../../src/base/time.ts';
import { isTransient, outage, retryAfter, withRetries } from '../../src/net/retry.ts';
import { failureOf, testContext } from '../support/index.ts';

const NOW = Date.parse('2030-01-01T00:00:00Z');
const down = (wait?: number) => new AcmeError('unreachable', 'down', wait ? { retryAt: new Date(NOW + wait) } : {});
const refusal = (status: number, retryAt?: Date) =>
  new AcmeError('refused', 'no', { retryAt, reply: { method: 'POST', status, headers: '', body: '' } });

test.each([
  [{ 'retry-after': '120' }, 120_000],
  [{ 'retry-after': 'Tue, 01 Jan 2030 00:00:30 GMT' }, 30_000],
  [{ 'retry-after': 'Wed, 01 Jan 2020 00:00:30 GMT', date: 'Wed, 01 Jan 2020 00:00:00 GMT' }, 30_000],
  [{ 'retry-after': 'Wed, 01 Jan 2020 00:00:30 GMT' }, 0],
  [{ 'retry-after': '99999999999' }, 8 * DAY],
  [{ 'retry-after': 'soon' }, undefined],
  [{}, undefined],
])('%j means a wait of %s ms', (headers, wait) => {
  const expected = wait === undefined ? undefined : new Date(NOW + wait);
  expect(retryAfter({ status: 503, headers, body: '' }, NOW)).toEqual(expected);
});

test('only 429 and 5xx are outages', () => {
  const statuses = [200, 302, 404, 429, 500, 503];
  expect(statuses.filter((status) => outage('it', { status, headers: {}, body: '' }, NOW))).toEqual([429, 500, 503]);
});

test('tells passing faults from lasting ones', () => {
  const passing = [down(), new AcmeError('malformed', 'HTML'), refusal(503), refusal(408), refusal(429, new Date(NOW))];
  const cause = Object.assign(new Error('untrusted'), { code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' });
  const lasting = [refusal(403), refusal(429), new AcmeError('unreachable', 'TLS', { cause }), new Error('a bug')];
  expect([...passing, ...lasting].filter(isTransient)).toEqual(passing);
});

test('gives up after four attempts, waiting longer each time', async () => {
  const context = testContext(NOW);
  const attempt = vi.fn().mockRejectedValue(down());
  expect(await failureOf(withRetries(context, attempt))).toMatchObject({ message: 'down' });
  expect(attempt.mock.calls).toEqual([[0], [1], [2], [3]]);
  expect(context.clock.sleeps).toEqual([250, 1000, 3000]);
});

test('waits as long as the server asked, and says why', async () => {
  const context = testContext(NOW);
  expect(await withRetries(context, vi.fn().mockRejectedValueOnce(down(45_000)).mockResolvedValue('up'))).toBe('up');
  expect(context.clock.sleeps).toEqual([45_000]);
  expect(context.records).toMatchObject([{ message: expect.stringMatching(/45 s.*down/) }]);
});

test.each([
  ['a refusal', refusal(403)],
  ['a long Retry-After', down(61_000)],
])('does not try again after %s', async (_, error) => {
  const attempt = vi.fn().mockRejectedValue(error);
  expect(await failureOf(withRetries(testContext(NOW), attempt))).toBe(error);
  expect(attempt).toHaveBeenCalledOnce();
});

test('an interrupt ends the wait', async () => {
  const context = { ...testContext(NOW), signal: AbortSignal.abort() };
  expect(await failureOf(withRetries(context, vi.fn().mockRejectedValue(down())))).toMatchObject({ code: 'aborted' });
});
