import * as v from 'valibot';
import { cached, Semaphore } from '../../../base/concurrency.ts';
import { AcmeError, codeOf } from '../../../base/errors.ts';
import { parseJson } from '../../../base/json.ts';
import { maskerFor } from '../../../base/secrets.ts';
import { untilAborted } from '../../../base/signal.ts';
import { SECOND } from '../../../base/time.ts';
import { selfAndParents } from '../../../net/dns-name.ts';
import type { Reply, Request } from '../../../net/http.ts';
import { outage, retryAfter } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { addAndRemove, applyChange, type Change, isApplied, nameWithin, valuesAfter } from './change.ts';

export const desec = defineProvider({
  name: 'desec',
  // As long as deSEC's own certbot plug-in waits.
  settle: 80 * SECOND,
  settings: {
    token: credential('desec.token', "A token that may write the domain's TXT records", 'DESEC_TOKEN'),
    url: { key: 'desec.url', kind: 'url', default: 'https://desec.io/api/v1', about: "deSEC's API" },
  },
  create,
});

/** A domain takes two writes a second. Changes that come during this pause join the next write. */
const PAUSE = SECOND / 2;
const MAX_PAGES = 100;

const Domain = v.object({ name: v.string(), minimum_ttl: v.number() });
const RecordSet = v.object({ subname: v.string(), type: v.string(), ttl: v.number(), records: v.array(v.string()) });
type Domain = v.InferOutput<typeof Domain>;
type RecordSet = v.InferOutput<typeof RecordSet>;

interface Batch {
  changes: Change[];
  written: Promise<void>;
}

/** A set is read and then written whole, so changes take turns, across certificates too. */
const turns = new Semaphore(1);

function create({ token, url }: { token: string; url: string }, tools: ProviderTools): DnsProvider {
  const { http, clock } = tools;
  const batches = new Map<Domain, Batch>();
  let domains: Domain[] | undefined;

  async function call(path: string, request?: Omit<Request, 'url'>): Promise<Reply> {
    const headers = { authorization: `Token ${token}`, 'content-type': 'application/json' };
    const reply = await http.request({ ...request, url: url.replace(/\/+$/, '') + path, headers });
    if (reply.status < 300) return reply;
    throw rateLimit(reply, clock.now()) ?? outage('deSEC', reply, clock.now()) ?? refusal(reply, token);
  }

  async function list<T>(item: v.GenericSchema<unknown, T>, path: string, filter = {}): Promise<T[]> {
    const items: T[] = [];
    // Without a cursor, even an empty one, a list of more than 500 is refused.
    let cursor: string | undefined = '';
    for (let page = 0; cursor !== undefined; page++) {
      if (page === MAX_PAGES) throw new AcmeError('refused', `deSEC's list does not end after ${MAX_PAGES} pages`);
      const reply: Reply = await call(`${path}?${new URLSearchParams({ ...filter, cursor })}`);
      items.push(...parseJson(v.array(item), reply.body, "deSEC's reply"));
      cursor = nextCursor(reply);
    }
    return items;
  }

  /** One list serves all names, where asking for each would use up the 50 reads of a minute. */
  async function findDomain(recordName: string): Promise<Domain | undefined> {
    const all = await turns.run(async () => {
      domains ??= await list(Domain, '/domains/');
      return domains;
    });
    return selfAndParents(recordName).flatMap((name) => all.filter((domain) => domain.name === name))[0];
  }

  async function write({ name, minimum_ttl }: Domain, changes: readonly Change[]): Promise<void> {
    const path = `/domains/${encodeURIComponent(name)}/rrsets/`;
    const existing = await list(RecordSet, path, { type: 'TXT' });
    const changed = new Map<string, RecordSet>();
    for (const change of changes) {
      const subname = nameWithin(name, change.record.name);
      const { ttl = 0, records = [] } = changed.get(subname) ?? existing.find((set) => set.subname === subname) ?? {};
      if (isApplied(change, records)) continue;
      // A set without records is deleted.
      const set = { subname, type: 'TXT', ttl: Math.max(ttl, minimum_ttl), records: valuesAfter(change, records) };
      changed.set(subname, set);
    }
    if (changed.size > 0) await call(path, { method: 'PUT', body: JSON.stringify([...changed.values()]) });
  }

  function afterPause(task: () => Promise<void>): Promise<void> {
    return turns.run(() => clock.sleep(PAUSE).then(task));
  }

  function startBatch(domain: Domain): Batch {
    const changes: Change[] = [];
    const written = afterPause(() => {
      batches.delete(domain);
      return write(domain, changes);
    });
    return { changes, written };
  }

  /** A domain takes only 15 writes a minute and 300 a day, but each may hold any number of sets. */
  async function writeInBulk(domain: Domain, change: Change): Promise<void> {
    const { changes, written } = cached(batches, domain, () => startBatch(domain));
    changes.push(change);
    try {
      await written;
    } catch (error) {
      // A bulk write fails as a whole, perhaps for another certificate's name, so this change gets a try of its own.
      if (codeOf(error) !== 'refused' || changes.length === 1) throw error;
      await afterPause(() => write(domain, [change]));
    }
  }

  function apply(change: Change): Promise<void> {
    const { verb, record, signal } = change;
    return applyChange(tools, change, async () => {
      const domain = await untilAborted(signal, () => findDomain(record.name));
      if (domain) return untilAborted(signal, () => writeInBulk(domain, change));
      if (verb === 'remove') return;
      throw new AcmeError('challenge-failed', 'deSEC shows this token no domain that holds the name', {
        hint: 'Check that the domain is listed at desec.io, in the account that the token is from.',
      });
    });
  }

  return { name: 'desec', ...addAndRemove(apply) };
}

/** Only the cursor is taken from the link, so that the token goes to no other address. */
function nextCursor({ headers }: Reply): string | undefined {
  const query = /<[^>?]*\?([^>]*)>;\s*rel="next"/.exec(headers.link ?? '')?.[1];
  return new URLSearchParams(query).get('cursor') ?? undefined;
}

function rateLimit(reply: Reply, now: number): AcmeError | undefined {
  if (reply.status !== 429) return undefined;
  return new AcmeError('unreachable', "deSEC's limit on API requests is used up", {
    hint: 'It allows a domain 15 changes a minute, 100 an hour and 300 a day, from all programs together.',
    retryAt: retryAfter(reply, now),
  });
}

function refusal({ status, body }: Reply, token: string): AcmeError {
  // deSEC nests its reasons in lists and objects of no fixed shape, so we take every string that is not a key.
  const strings = [...maskerFor([token])(body).matchAll(/"((?:[^"\\]|\\.)*)"(\s*:)?/g)];
  const reasons = new Set(/^\s*[[{]/.test(body) ? strings.flatMap(([, text, isKey]) => (isKey ? [] : text)) : []);
  const reason = [...reasons].join(' ').slice(0, 300) || `HTTP ${status}`;
  const denied = status === 401 || status === 403;
  return new AcmeError('refused', `deSEC refused the ${denied ? 'token' : 'request'}: ${reason}`, {
    hint: denied
      ? "Use the token's secret, not its id. Check that it has not expired, and that its subnets and policies allow this."
      : "Look at the domain's records at desec.io.",
  });
}
