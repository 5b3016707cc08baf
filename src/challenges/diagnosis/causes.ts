// The table of causes: why a CA would fail to validate a name, or has just failed to. `check` and a run both use it.
import { CAA_CAUSES } from './causes/caa.ts';
import { connectionCause } from './causes/connection.ts';
import { NAME_CAUSES, TXT_CAUSES } from './causes/dns.ts';
import type { Cause, Evidence, Finding } from './evidence.ts';
import { usualPort } from './verdict.ts';

/** Only the CA can see these: from here, and from its own country, all is well. */
const REMOTE_CAUSES: Cause[] = [
  ({ verdict, txt }) =>
    /secondary validation/i.test(verdict?.detail ?? '') &&
    (verdict?.topic === 'look-up' || txt !== undefined) && {
      cause: 'the CA also looks from other countries, and there your name servers are blocked or lag behind',
      fix: `Lift any blocking of port 53 by country or network.${txt ? ' If there is none, raise dns.settle.' : ''}`,
    },
  ({ verdict, settings }) =>
    /secondary validation/i.test(verdict?.detail ?? '') &&
    verdict?.topic === 'proof' && {
      cause: 'the CA also connects from other countries, and some of them are blocked',
      fix: `Lift the blocking by country or network on port ${usualPort(settings.challenge)} in your router, firewall or CDN, or use dns-01.`,
    },
];

/** Within a topic the first row that fits wins, so the more particular rows come first. */
const CAUSES = {
  remote: REMOTE_CAUSES,
  name: NAME_CAUSES,
  caa: CAA_CAUSES,
  txt: TXT_CAUSES,
  connection: [connectionCause],
} satisfies Record<string, Cause[]>;

export type Topic = keyof typeof CAUSES;

export function findCause(evidence: Evidence, ...topics: Topic[]): Finding | undefined {
  for (const cause of topics.flatMap((topic) => CAUSES[topic])) {
    const finding = cause(evidence);
    if (finding) return finding;
  }
  return undefined;
}
