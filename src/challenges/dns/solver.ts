// dns-01 (RFC 8555 §8.4), and dns-account-01, which differs only in the record's name.
import type { Proof, Solver } from '../../acme/solver.ts';
import { type Context, pause } from '../../base/context.ts';
import { codeOf, type Problem } from '../../base/errors.ts';
import { formatDuration, MINUTE, SECOND } from '../../base/time.ts';
import { Resolver } from '../../net/resolver.ts';
import type { Notes } from '../../store/store.ts';
import type { OpenChallenges } from '../open-challenges.ts';
import { type ChallengeSettings, DEFAULT_DNS_WAIT } from '../settings.ts';
import type { CaCache } from './ca-cache.ts';
import type { ProviderTools } from './definition.ts';
import { NameServers } from './name-servers.ts';
import { Placements } from './placement.ts';
import { findRecord, type Sighting, waitForRecord } from './propagation.ts';
import type { DnsProvider, TxtRecord } from './provider.ts';
import { builtInProvider, optionsOf } from './providers.ts';
import { isRefusal, Records } from './records.ts';

export interface DnsSolver extends Solver {
  /** Waits for a presented proof to show. Unlike `wait`, it does not count on the CA looking next. */
  find(proof: Proof, timeout: number): Promise<Sighting>;
  removeLeftover(record: TxtRecord): Promise<void>;
}

/** The least settling time after the CA has missed a record once, and twice. After that the certificate fails. */
const SETTLE_AFTER_MISS = [15 * SECOND, 2 * MINUTE];

export async function withDnsSolver<T>(
  { challenge, dnsTimeout, separateChallenges }: ChallengeSettings,
  { servers, placements, records, settle, open, caCache }: DnsTools & { open: OpenChallenges; caCache: CaCache },
  context: Context,
  task: (solver: DnsSolver) => Promise<T>,
): Promise<T> {
  const { clock, log, signal } = context;
  // Someone who sets a time knows how slow their host is, whether or not we can watch it.
  const dnsWait = dnsTimeout === undefined ? DEFAULT_DNS_WAIT : { timeout: dnsTimeout, unansweredTimeout: dnsTimeout };
  const presented = new Map<Proof, TxtRecord>();
  /** The proofs that the CA was asked to check, each with the misses before it, and whether more time could help. */
  const sentToCa = new Map<Proof, { misses: number; mayBeLate: boolean }>();
  /** How many orders have failed because the CA did not see a record. */
  let misses = 0;
  /** The claim on single-value slots. It is held to the end, since a hook clears its record after `cleanUp`. */
  let claim: Promise<() => Promise<void>> | undefined;

  async function claimSlots(): Promise<void> {
    claim ??= open.claimSlots(context);
    await claim;
  }

  async function presentAt(name: string, proof: Proof): Promise<void> {
    const record = { name, value: proof.value };
    presented.set(proof, record);
    await records?.add(record, proof.domain, context);
    caCache.added(record);
  }

  async function present(proof: Proof): Promise<void> {
    const { name, fallbackName, slot, failure } = await placements.of(proof, context);
    if (slot || separateChallenges) await claimSlots();
    try {
      await presentAt(name, proof);
    } catch (error) {
      // A name that the provider does not hold may be a CNAME that we could not see.
      if (failure && !fallbackName && codeOf(error) === 'challenge-failed') throw failure;
      if (!fallbackName || !isRefusal(error)) throw error;
      await cleanUp(proof);
      await presentAt(fallbackName, proof).catch((second: unknown) => {
        throw isRefusal(second) ? error : second;
      });
    }
  }

  /** We cannot know which of two places a hook writes to. */
  async function possibleRecords(proof: Proof): Promise<[TxtRecord, ...TxtRecord[]]> {
    const { name, fallbackName } = await placements.of(proof, context);
    const record = presented.get(proof) ?? { name, value: proof.value };
    return fallbackName && !records ? [record, { ...record, name: fallbackName }] : [record];
  }

  async function wait(proof: Proof): Promise<void> {
    const places = await possibleRecords(proof);
    const [record] = places;
    const start = clock.now();
    // A time-out of 0 leaves the waiting to the hook.
    const sighting = dnsWait.timeout > 0 ? await waitForRecord(servers, places, dnsWait, context) : undefined;
    if (sighting && sighting.status !== 'visible') {
      const after = formatDuration(clock.now() - start);
      log.warn(`cannot see the TXT record at ${record.name} after ${after} (${sighting.reason}); letting the CA try`);
    }
    // For a record that we never saw, the time that we spent looking counts.
    const waited = sighting?.status === 'visible' ? 0 : clock.now() - start;
    const left = Math.max(settle * 2 ** misses, SETTLE_AFTER_MISS[misses - 1] ?? 0) - waited;
    const why = misses > 0 ? ', since the CA missed it; if that happens often, raise dns.settle' : '';
    if (left > 0) await pause(context, left, `for ${record.name} to reach all of its host's servers${why}`);
    const findTtl = async (): Promise<number | undefined> =>
      (sighting ?? (await findRecord(servers, places, signal))).ttl;
    const followsAnother = await caCache.waitOut(record, findTtl, context);
    await caCache.lookedUp(record, clock.now());
    // A record that its own servers still lacked is not just late, and a hook that does the waiting knows its host.
    const mayBeLate = followsAnother || (sighting ? sighting.status !== 'missing' : records !== undefined);
    sentToCa.set(proof, { misses, mayBeLate });
  }

  function wasTooEarly(proof: Proof, problem: Problem): boolean {
    const sent = sentToCa.get(proof);
    if (!sent?.mayBeLate || sent.misses >= newOrdersFor(problem)) return false;
    // Several names of one order count as one miss.
    misses = sent.misses + 1;
    return true;
  }

  async function cleanUp(proof: Proof): Promise<void> {
    const record = presented.get(proof);
    if (!record) return;
    try {
      if (sentToCa.has(proof)) await caCache.lookedUp(record, clock.now());
    } finally {
      caCache.removed(record);
      await records?.remove(record, context);
    }
  }

  try {
    return await task({
      type: challenge,
      slot: async (proof) => (await placements.of(proof, context)).slot,
      present,
      wait,
      cleanUp,
      wasTooEarly,
      find: async (proof, timeout) =>
        waitForRecord(servers, await possibleRecords(proof), { ...DEFAULT_DNS_WAIT, timeout }, context),
      async removeLeftover(record) {
        if (placements.slotAt(record.name)) await claimSlots();
        await records?.removeLeftover(record, context);
      },
    });
  } finally {
    // An unreleased claim expires by itself, so failing to release it must not waste validations that passed.
    await claim?.then((release) => release()).catch((error: unknown) => log.debug(log.describe(error)));
  }
}

/**
 * How often it is worth ordering again, by the words of Boulder, Pebble and step-ca. A wrong value that outlasts its TTL
 * will not go away by waiting. A name server that failed to answer is left to the retry rules.
 */
function newOrdersFor({ type, detail = '' }: Problem): number {
  // DuckDNS has an empty value in place of no record.
  if (
    /no TXT record|TXT record ""|NXDOMAIN looking up TXT|unsuccessful response: 3\b|TXT.*no such host/i.test(detail)
  ) {
    return SETTLE_AFTER_MISS.length;
  }
  const isWrongValue = /incorrect TXT|correct value not found|keyAuthorization does not match/i.test(detail);
  return isWrongValue || type.endsWith(':incorrectResponse') ? 1 : 0;
}

/** What DNS challenges are solved with. Certificates with the same settings share these, and so their look-ups. */
export interface DnsTools {
  servers: NameServers;
  placements: Placements;
  /** Without a provider, a hook sets the records. */
  records?: Records;
  /** The least time between seeing a record and asking the CA. */
  settle: number;
}

export async function createDnsTools(
  settings: ChallengeSettings,
  { plugged, notes, open }: { plugged: readonly DnsProvider[]; notes: Notes; open: OpenChallenges },
  forProvider: Omit<ProviderTools, 'resolver'>,
): Promise<DnsTools> {
  const resolver = new Resolver(settings.dnsResolvers);
  const servers = new NameServers(resolver, settings.dnsNameservers);
  const builtIn = builtInProvider(settings.dnsProvider ?? '');
  const provider =
    plugged.find(({ name }) => name === settings.dnsProvider) ??
    (await builtIn?.create(optionsOf(builtIn, settings), { ...forProvider, resolver }));
  const records = provider && new Records(provider, open, { servers, resolver, notes });
  return {
    servers,
    placements: new Placements(servers, provider),
    records,
    settle: settings.dnsSettle ?? builtIn?.settle ?? 0,
  };
}
