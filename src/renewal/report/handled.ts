import type { Context } from '../../base/context.ts';
import { toAcmeError } from '../../base/errors.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { failed } from '../../store/transitions.ts';
import { failureWithoutPause } from '../plan/hold.ts';
import type { CertificateSpec } from '../settings.ts';
import type { Result } from './report.ts';

/** A certificate that a run has worked on, and how that went. */
export interface Handled {
  spec: CertificateSpec;
  certificate: StoredCertificate;
  result: Result;
  /** Its deploy is owed, and was left for later. */
  isResting?: boolean;
}

/** Runs a certificate's steps, and then saves its state, with the first failure if there was one. */
export async function recordingFailure(
  { certificate, result }: Handled,
  { clock, log }: Context,
  steps: () => Promise<void>,
): Promise<void> {
  const fail = (cause: unknown): void => {
    const error = toAcmeError(cause);
    if (result.error) log.error(log.describe(error));
    else if (error.code !== 'aborted')
      certificate.apply(failed(failureWithoutPause(certificate.state, clock.now(), log.describe(error))));
    result.error ??= error;
  };
  await steps().catch(fail);
  await certificate.save().catch(fail);
}
