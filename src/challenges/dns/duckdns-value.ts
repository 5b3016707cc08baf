// A DuckDNS subdomain holds one TXT value, so a challenge displaces its owner's, such as `v=spf1 -all`.
import type { Answer } from 'dns-packet';
import type { Context } from '../../base/context.ts';
import { throwIfAborted } from '../../base/errors.ts';
import { DAY, SECOND } from '../../base/time.ts';
import { txtRecords } from '../../net/dns.ts';
import type { Resolver } from '../../net/resolver.ts';
import type { Notes } from '../../store/store.ts';
import type { NameServers } from './name-servers.ts';

/** How long the user's value stays noted: from one renewal to the next, with room to spare. */
const LIFETIME = 400 * DAY;
/** DuckDNS's servers often answer SERVFAIL for a moment, so we ask again for this long. */
const RETRY_PERIOD = 3 * SECOND;

/** A SHA-256 digest in base64url, whichever client left it there. */
const isChallengeValue = (value: string): boolean => /^[\w-]{43}$/.test(value);

export interface LookUpDependencies {
  servers: NameServers;
  resolver: Resolver;
  notes: Notes;
}

export interface Displaced {
  value?: string;
  /** Somebody else's challenge stands in the value's place, and they may put the value back while we work. */
  isHidden?: boolean;
}

/**
 * A DuckDNS subdomain holds one TXT value, so a challenge displaces the user's own, such as `v=spf1 -all`. This finds
 * the value to put back. It is noted, because the servers may show a challenge's in its place: after a kill, or for
 * a moment after it was put back.
 */
export async function displacedValue(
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
