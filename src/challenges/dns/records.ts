// Setting and removing records through a provider, so that neither a kill nor an outage leaves one behind for good.

import type { Answer } from 'dns-packet';
import { type Context, uninterruptible } from '../../base/context.ts';
import { AcmeError, codeOf, throwIfAborted, toAcmeError } from '../../base/errors.ts';
import { DAY, SECOND } from '../../base/time.ts';
import { txtRecords } from '../../net/dns.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { Notes } from '../../store/store.ts';
import type { OpenChallenges } from '../open-challenges.ts';
import type { NameServers } from './name-servers.ts';
import type { DnsProvider, TxtRecord } from './provider.ts';
import { duckDnsSlot } from './providers/duckdns.ts';

const idOf = ({ name, value }: TxtRecord): string => `dns ${name} ${value}`;

/** The provider said no. After an outage or an interrupt, by contrast, the record may be there. */
export function isRefusal(error: unknown): boolean {
  return ['refused', 'challenge-failed', 'invalid-input', 'wrong-clock'].includes(codeOf(error) ?? '');
}

export class Records {
  readonly #provider: DnsProvider;
  readonly #open: OpenChallenges;
  readonly #lookUp: LookUpDependencies;
  /** `displaced` is the DuckDNS value that a record took the place of. */
  readonly #added = new Map<TxtRecord, { displaced: Displaced; wasRefused?: boolean }>();

  constructor(provider: DnsProvider, open: OpenChallenges, lookUp: LookUpDependencies) {
    this.#provider = provider;
    this.#open = open;
    this.#lookUp = lookUp;
  }

  /** `domain` is the name that the record proves. Call `remove` even if this fails. */
  async add(record: TxtRecord, domain: string, context: Context): Promise<void> {
    const displaced = await this.#displacedBy(record, context);
    await this.#open.add(idOf(record), { kind: 'dns', provider: this.#provider.name, domain, ...record });
    this.#added.set(record, { displaced });
    try {
      await this.#provider.add(record, { signal: context.signal });
    } catch (error) {
      this.#added.set(record, { displaced, wasRefused: isRefusal(error) });
      throw error;
    }
  }

  async remove(record: TxtRecord, context: Context): Promise<void> {
    const added = this.#added.get(record);
    if (!added) return;
    this.#added.delete(record);
    const withdraw = async (): Promise<void> =>
      this.#withdraw(
        record,
        added.displaced.isHidden ? await this.#displacedBy(record, uninterruptible(context)) : added.displaced,
      );
    await this.#open.remove(idOf(record), () =>
      withdraw().catch((error: unknown) => {
        // Credentials that could not add the record would fail to remove it on every later run.
        if (!added.wasRefused) throw error;
        context.log.debug(`could not clean up a challenge: ${context.log.describe(error)}`);
      }),
    );
  }

  async removeLeftover(record: TxtRecord, context: Context): Promise<void> {
    await this.#withdraw(record, await this.#displacedBy(record, context));
  }

  async #displacedBy({ name }: TxtRecord, context: Context): Promise<Displaced> {
    const subdomain = duckDnsSlot(name);
    return subdomain ? displacedValue(subdomain, this.#lookUp, context) : {};
  }

  async #withdraw({ name, value }: TxtRecord, { value: displaced }: Displaced): Promise<void> {
    if (!displaced) return this.#provider.remove({ name, value });
    try {
      await this.#provider.add({ name, value: displaced }, {});
    } catch (cause) {
      const { code, message } = toAcmeError(cause);
      const hint = `The next run tries again to put back your value ${JSON.stringify(displaced)}.`;
      throw new AcmeError(code, message, { hint, cause });
    }
  }
}

/** How long the user's value stays noted: from one renewal to the next, with room to spare. */
const LIFETIME = 400 * DAY;
/** DuckDNS's servers often answer SERVFAIL for a moment, so we ask again for this long. */
const RETRY_PERIOD = 3 * SECOND;

/** A SHA-256 digest in base64url, whichever client left it there. */
const isChallengeValue = (value: string): boolean => /^[\w-]{43}$/.test(value);

interface LookUpDependencies {
  servers: NameServers;
  resolver: Resolver;
  notes: Notes;
}

interface Displaced {
  value?: string;
  /** Somebody else's challenge stands in the value's place, and they may put the value back while we work. */
  isHidden?: boolean;
}

/**
 * A DuckDNS subdomain holds one TXT value, so a challenge displaces the user's own, such as `v=spf1 -all`. This finds
 * the value to put back. It is noted, because the servers may show a challenge's in its place: after a kill, or for
 * a moment after it was put back.
 */
async function displacedValue(
  subdomain: string,
  { servers, resolver, notes }: LookUpDependencies,
  { clock, log, signal }: Context,
): Promise<Displaced> {
  const key = `duckdns value ${subdomain}`;
  const lastTry = clock.now() + RETRY_PERIOD;
  let shown = await currentValues(subdomain, servers, resolver, signal);
  while (!shown && clock.now() < lastTry) {
    await clock.sleep(SECOND / 2, signal);
    shown = await currentValues(subdomain, servers, resolver, signal);
  }
  const noted = await notes.get(key);
  const known = typeof noted === 'string' ? noted : undefined;
  if (!shown && !known) log.warn(`cannot read the TXT value of ${subdomain}; if you had set one, set it again`);
  const current = shown?.find((value) => value !== '' && !isChallengeValue(value));
  const value = current ?? (!shown || shown.some(isChallengeValue) ? known : undefined);
  if (value ?? known) await notes.update(key, () => (value ? { value, expires: clock.now() + LIFETIME } : undefined));
  return { value, isHidden: !value && shown?.some(isChallengeValue) };
}

/** Undefined if no server that knows the public zone answers. */
async function currentValues(
  name: string,
  servers: NameServers,
  resolver: Resolver,
  signal?: AbortSignal,
): Promise<string[] | undefined> {
  try {
    const { answered } = await servers.askAll(await servers.nearest(name, signal), name, 'TXT', signal);
    if (answered.length > 0) return answered.flatMap(valuesIn);
    // Port 53 may be open to the resolver alone. What it lacks in a zone of its own, DuckDNS may still have.
    const reply = await resolver.ask(name, 'TXT', signal);
    const values = valuesIn(reply);
    return values.length === 0 && reply.flag_aa ? undefined : values;
  } catch {
    throwIfAborted(signal);
    return undefined;
  }
}

function valuesIn({ answers = [] }: { answers?: Answer[] }): string[] {
  return txtRecords(answers).map(({ value }) => value);
}
