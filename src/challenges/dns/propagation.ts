// Looks for a record at its zone's own servers, since a recursive resolver would remember a miss.
import type { Context } from '../../base/context.ts';
import { messageOf, throwIfAborted } from '../../base/errors.ts';
import { SECOND } from '../../base/time.ts';
import { formatAddress } from '../../net/address.ts';
import { RcodeError, txtRecords } from '../../net/dns.ts';
import type { DnsWait } from '../settings.ts';
import type { NameServers, Servers } from './name-servers.ts';
import type { TxtRecord } from './provider.ts';

const FIRST_DELAY = 100;
const LONGEST_DELAY = 5 * SECOND;

export type Sighting =
  /** At least one of a zone's servers has the value, and none that answered lacks it. The TTL is in milliseconds. */
  { status: 'visible'; ttl: number } | { status: 'missing' | 'unanswered'; reason: string; ttl?: undefined };

/** Waits until the value shows at one of the records. Routers that intercept DNS can hide it, so giving up is no failure. */
export async function waitForRecord(
  servers: NameServers,
  records: readonly TxtRecord[],
  { timeout, unansweredTimeout }: DnsWait,
  { clock, log, signal }: Context,
): Promise<Sighting> {
  const start = clock.now();
  const names = records.map(({ name }) => name).join(' or ');
  log.info(`waiting for the TXT record at ${names}`);
  const hide = log.show(`waiting for ${names}`, start + timeout);
  try {
    let answeredAt = start;
    for (let delay = FIRST_DELAY; ; delay = Math.min(delay * 2, LONGEST_DELAY)) {
      const askedAt = clock.now();
      const sighting = await findRecord(servers, records, signal);
      if (sighting.status === 'visible') return sighting;
      const now = clock.now();
      const isUnanswered = sighting.status === 'unanswered';
      if (!isUnanswered) answeredAt = now;
      const left = Math.min(start + timeout, answeredAt + unansweredTimeout) - now;
      // Asking silent servers once more would overrun the time.
      const isLast = left <= (isUnanswered ? delay + now - askedAt : 0);
      if (left > 0) await clock.sleep(isLast ? left : Math.min(delay, left), signal);
      if (isLast) return sighting;
    }
  } finally {
    hide();
  }
}

export async function findRecord(
  servers: NameServers,
  records: readonly TxtRecord[],
  signal?: AbortSignal,
): Promise<Sighting> {
  async function at(view: Servers, { name, value }: TxtRecord): Promise<Sighting> {
    const { answered, failures } = await servers.askAll(view, name, 'TXT', signal);
    if (answered.length === 0) return unanswered(failures);
    const matches = answered.map(({ server, answers }) => ({
      server,
      ttl: txtRecords(answers).find((found) => found.value === value)?.ttl,
    }));
    const stale = matches.find(({ ttl }) => ttl === undefined);
    if (stale) return { status: 'missing', reason: `${formatAddress(stale.server)} does not have it` };
    return { status: 'visible', ttl: Math.max(...matches.map(({ ttl = 0 }) => ttl)) };
  }

  /** The CA comes from outside, so the most public servers that answer decide. A local zone may differ from them. */
  async function fromPublicView(record: TxtRecord): Promise<Sighting> {
    try {
      const views = await servers.views(record.name, signal);
      const sightings = await Promise.all(views.map((view) => at(view, record)));
      return sightings.reduce((nearer, farther) => (farther.status === 'unanswered' ? nearer : farther));
    } catch (error) {
      throwIfAborted(signal);
      return { status: 'unanswered', reason: `its name servers cannot be found: ${messageOf(error)}` };
    }
  }

  const found = await Promise.all(records.map(fromPublicView));
  const ranks = ['visible', 'missing', 'unanswered'];
  return found.reduce((best, other) => (ranks.indexOf(other.status) < ranks.indexOf(best.status) ? other : best));
}

function unanswered(failures: unknown[]): Sighting {
  const error = failures.find((failure) => failure instanceof RcodeError);
  const reason = error?.message ?? 'no name server answers; a firewall may be blocking port 53';
  return { status: 'unanswered', reason };
}
