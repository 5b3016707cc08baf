import type { AcmeError } from '../base/errors.ts';
import type { Outcome } from './certificate.ts';

export interface Result extends Outcome {
  alias: string;
}

export interface Report {
  results: Result[];
  /** Failures that belong to no one certificate. */
  errors: AcmeError[];
}

export function hasFailed({ results, errors }: Report): boolean {
  return errors.length > 0 || results.some(({ error }) => error);
}
