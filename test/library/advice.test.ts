import { expect, it } from 'vitest';
import { Logger } from '../../src/base/context.ts';
import { libraryError, withHint } from '../../src/base/errors.ts';
import { AcmeError } from '../../src/index.ts';
import { failureOf } from '../support/index.ts';
import { clientFor, IDLE_SOLVER, startTestCa } from '../support/library.ts';
import { setUp } from './application.ts';

const refusal = (hint) => new AcmeError('refused', 'no', { hint });

it.each([
  ['for the command alone', { command: 'Run "acme check" to find out why.' }, undefined],
  [
    'partly for the command',
    [{ command: 'Use --dry-run while you experiment.' }, 'Try again later.'],
    'Try again later.',
  ],
  ['worded for each', { command: 'Use --domain.', manager: 'Use "domains".' }, 'Use "domains".'],
  [
    'that only looks like a flag',
    'Correct xn--bcher-kva.test. Run: ls --all',
    'Correct xn--bcher-kva.test. Run: ls --all',
  ],
])('a manager passes on advice %s', (_, hint, expected) => {
  expect(libraryError(refusal(hint)).hint).toBe(expected);
});

it('advice keeps its audiences when more is added', () => {
  const error = withHint(refusal({ command: 'Give --force.', manager: 'Wait.' }), 'Or not.');
  expect(new Logger().describe(error)).toBe('no. Give --force. Or not.');
  expect(new Logger({ audience: 'manager', write() {} }).describe(error)).toBe('no. Wait. Or not.');
  expect(new Logger({ audience: 'client', write() {} }).describe(error)).toBe('no. Or not.');
});

it("a manager leaves the user's own command whole, flags and all", async () => {
  const { open } = await setUp();
  const reload = 'cd .; ls --no-such-flag';
  const { run, failures, log } = await open({ certificates: { a: { domains: ['a.test'] } }, reload });
  await run();
  const message = `the reload command "${reload}" failed with exit status 2`;
  expect(failures[0].error.message).toBe(message);
  expect(log.join('\n')).toContain(message);
});

it("a manager leaves the CA's words whole", async () => {
  const { ca, open } = await setUp();
  const detail = 'No. Run "acme other --client", or use --their-flag; thanks.';
  ca.inject('newOrder', { problem: { type: 'rejectedIdentifier', detail } });
  const { run, failures } = await open({ certificates: { a: { domains: ['a.test'] } } });
  await run();
  expect(failures[0].error.message).toContain(detail);
});

it("a client's errors name no flag", async () => {
  const ca = await startTestCa({ skipValidation: true });
  ca.inject('newOrder', { problem: { type: 'rateLimited', retryAfter: 3600 } });
  const client = clientFor({ ca: ca.directoryUrl, acceptTerms: true });
  const error = await failureOf(client.obtainCertificate({ names: ['a.test'], solver: IDLE_SOLVER }));
  expect(error).toMatchObject({ code: 'refused', retryAt: expect.any(Date) });
  expect(error.hint ?? '').not.toContain('--');
});
