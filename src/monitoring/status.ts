// Where a certificate stands, as `acme status` and the metrics show it.
import type { Sighting } from '../store/state.ts';

/** The first four need nobody. `abandoned` is a folder that no job lists. */
export type Condition =
  | 'valid'
  | 'due'
  | 'disabled'
  | 'abandoned'
  | 'overdue'
  | 'missing'
  | 'expired'
  | 'damaged'
  | 'placeholder'
  | 'failing'
  | 'deploy-owed'
  | 'not-served'
  | 'misconfigured';

/** What an endpoint was last seen to serve. */
export type Served = Pick<Sighting, 'endpoint' | 'isNamed' | 'finding' | 'since' | 'notAfter'>;

export interface Status {
  alias: string;
  names: string[];
  state: Condition;
  issuer?: string;
  notBefore?: number;
  notAfter?: number;
  renewAt?: number;
  reason?: string;
  /** What a run would do now. */
  action?: 'keep' | 'renew' | 'wait';
  lastError?: { at?: number; message: string };
  deployOwed: boolean;
  served?: Served[];
}

export function needsPerson({ state }: Status): boolean {
  return !['valid', 'due', 'disabled', 'abandoned'].includes(state);
}
