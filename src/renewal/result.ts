// What a run did with one certificate.
import type { Context } from '../base/context.ts';
import { type AcmeError, toAcmeError } from '../base/errors.ts';
import type { StoredCertificate } from '../store/store.ts';
import { failed } from '../store/transitions.ts';
import { failureWithoutPause } from './plan/hold.ts';
import type { CertificateSpec } from './settings.ts';

export interface Outcome {
  renewed: boolean;
  error?: AcmeError;
}

export interface Result extends Outcome {
  alias: string;
  /** Of the live certificate. */
  notAfter?: number;
  /** When it is due, or may be tried again. */
  renewAt?: number;
  /** It is due, and a stored pause holds it back. */
  isHeldBack?: boolean;
  /** When the CA is next asked for renewal information. */
  checkAt?: number;
  /** When a deploy step is to be tried again, or an endpoint to be looked at again. */
  deployAt?: number;
  /** A deploy step has handed it to a service in this run. */
  hasDelivered?: boolean;
  /** Warnings that are to go out as an alert. */
  notices?: string[];
}

/** A certificate that a run has worked on, and how that went. */
export interface Handled {
  spec: CertificateSpec;
  certificate: StoredCertificate;
  result: Result;
  /** For callers that stay alive, since each try of a deploy step may restart a service. A single run always tries. */
  honorDeployHolds?: boolean;
  /** It is due, but someone else has its lease, so nothing was done. */
  isPassedOver?: boolean;
  /** For `acme deploy`: every step is owed, as after a renewal. */
  isForced?: boolean;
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
