// Where a certificate stands, as `acme status` and the metrics show it.
import { formatDate } from '../base/time.ts';
import type { Finding, Sighting } from '../store/state.ts';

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
  | 'unreadable'
  | 'placeholder'
  | 'failing'
  | 'deploy-owed'
  | 'not-served'
  | 'misconfigured';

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
  /** What was last seen at each endpoint. */
  served?: Sighting[];
}

export function needsPerson({ state }: Status): boolean {
  return !['valid', 'due', 'disabled', 'abandoned'].includes(state);
}

const FINDINGS: Record<Finding, string> = {
  live: 'served this certificate',
  earlier: 'served an earlier certificate',
  'no-chain': 'served it without its chain',
  other: 'served another certificate',
  'no-answer': 'did not answer',
};

export function describeSighting({ endpoint, finding, notAfter }: Sighting): string {
  const end = notAfter && (finding === 'earlier' || finding === 'other') ? `, valid until ${formatDate(notAfter)}` : '';
  return `at the last look, ${/^\d+$/.test(endpoint) ? `port ${endpoint}` : endpoint} ${FINDINGS[finding]}${end}`;
}
