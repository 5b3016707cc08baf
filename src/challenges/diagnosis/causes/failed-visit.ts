import type { Evidence, Visit } from '../evidence.ts';

/** The visit that the rows explain, with the rest of the evidence. */
export interface Failed extends Visit, Evidence {
  /** Where the visit ended, shortened. */
  url: string;
  isRedirected: boolean;
  /** Another of the name's addresses, which does serve the proof. */
  working?: Visit;
  /** The folder that the proof is in, unless we answer ourselves or a hook publishes it. */
  folder?: string;
}

export const recordOf = (address: string): string => (address.includes(':') ? 'AAAA' : 'A');
