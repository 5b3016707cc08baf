import * as v from 'valibot';
import { KeyedQueue } from '../../../base/concurrency.ts';
import { AcmeError } from '../../../base/errors.ts';
import { parseJson, tryJson } from '../../../base/json.ts';
import { maskerFor } from '../../../base/secrets.ts';
import { MINUTE, SECOND } from '../../../base/time.ts';
import { selfAndParents } from '../../../net/dns-name.ts';
import type { Reply, Request } from '../../../net/http.ts';
import { outage, retryAfter } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider, TxtRecord } from '../provider.ts';
import { applyChange } from './change.ts';

export const cloudflare = defineProvider({
  name: 'cloudflare',
  settle: 10 * SECOND,
  settings: {
    token: credential(
      'cloudflare.token',
      'An API token that may read the zone and edit its DNS',
      'CLOUDFLARE_API_TOKEN',
    ),
    url: {
      key: 'cloudflare.url',
      kind: 'url',
      default: 'https://api.cloudflare.com/client/v4',
      about: "Cloudflare's API",
    },
  },
  create,
});

/** The lowest TTL that every plan allows. */
const TTL = 60;
const MAX_PAGES = 100;
/** How long Cloudflare blocks a user who went over its limit of 1,200 requests in five minutes. */
const BLOCK = 5 * MINUTE;

const ALREADY_THERE = [81057, 81058];
const ALREADY_GONE = [81044];
/** A token of the wrong shape gets this with status 400, not 401 or 403. */
const BAD_TOKEN = 6003;

const PERMISSIONS = 'an API token (not the global API key) with Zone:Read and DNS:Edit for that zone';

const Id = v.pipe(v.string(), v.regex(/^[\w-]+$/));
const Envelope = v.object({
  success: v.boolean(),
  errors: v.nullish(v.array(v.object({ code: v.number(), message: v.string() })), []),
});
const Zones = v.object({ result: v.array(v.object({ id: Id })) });
const Records = v.object({
  result: v.array(v.object({ id: Id, name: v.string(), content: v.string() })),
  // Cloudflare's own client does not count on these, and reads on until a page is empty.
  result_info: v.nullish(v.object({ total_pages: v.optional(v.number()) })),
});

function create({ token, url }: { token: string; url: string }, tools: ProviderTools): DnsProvider {
  /** Null while `add` has not found the zone, and so has created nothing. */
  const zoneIds = new Map<string, string | null>();
  /** Removals at one name take turns, since a deletion shifts the pages that another is reading. */
  const removals = new KeyedQueue();

  /** The body of a reply that reports success, or one of the `harmless` errors. */
  async function call(path: string, request: Omit<Request, 'url'>, harmless: number[] = []): Promise<string> {
    const reply = await tools.http.request({
      ...request,
      url: url.replace(/\/+$/, '') + path,
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
    });
    const trouble = rateLimit(reply, tools.clock.now()) ?? outage('Cloudflare', reply, tools.clock.now());
    if (trouble) throw trouble;
    const { success, errors } =
      reply.status < 300
        ? parseJson(Envelope, reply.body, "Cloudflare's reply")
        : { success: false, errors: tryJson(Envelope, reply.body)?.errors ?? [] };
    if (success || errors.some(({ code }) => harmless.includes(code))) return reply.body;

    const reasons = errors.map(({ code, message }) => `${maskerFor([token])(message)} (${code})`);
    const denied = reply.status === 401 || reply.status === 403 || errors.some(({ code }) => code === BAD_TOKEN);
    const reason = reasons.join('; ') || `HTTP ${reply.status}`;
    throw new AcmeError('refused', `Cloudflare refused the ${denied ? 'token' : 'request'}: ${reason}`, {
      hint: denied ? `Use ${PERMISSIONS}.` : "Look at the zone's DNS records in Cloudflare's dashboard.",
    });
  }

  /** Asks by name, longest first, since an account can hold thousands of zones and one may lie inside another. */
  async function findZone(recordName: string, signal?: AbortSignal): Promise<string> {
    for (const name of selfAndParents(recordName).slice(0, -1)) {
      // A zone that is still pending takes records, but nobody is sent to it.
      const body = await call(`/zones?${new URLSearchParams({ name, status: 'active' })}`, { signal });
      const [zone] = parseJson(Zones, body, "Cloudflare's list of zones").result;
      if (zone) return zone.id;
    }
    throw new AcmeError('challenge-failed', 'Cloudflare shows this token no active zone that holds the name', {
      hint: `Check that the domain uses Cloudflare's name servers, and use ${PERMISSIONS}.`,
    });
  }

  async function findRecords(zoneId: string, { name, value }: TxtRecord): Promise<string[]> {
    const ids: string[] = [];
    for (let page = 1; page <= MAX_PAGES; page++) {
      const query = new URLSearchParams({ type: 'TXT', 'name.exact': name, per_page: '100', page: String(page) });
      const body = await call(`/zones/${zoneId}/dns_records?${query}`, {});
      const { result, result_info } = parseJson(Records, body, "Cloudflare's list of records");
      for (const found of result) {
        // Content comes back with or without quotes, as it was entered.
        if (found.name === name && [value, `"${value}"`].includes(found.content)) ids.push(found.id);
      }
      if (result.length === 0 || page >= (result_info?.total_pages ?? MAX_PAGES)) break;
    }
    return ids;
  }

  return {
    name: 'cloudflare',
    add: (record, { signal }) =>
      applyChange(tools, { verb: 'set', record, signal }, async () => {
        if (!zoneIds.has(record.name)) zoneIds.set(record.name, null);
        const zoneId = zoneIds.get(record.name) ?? (await findZone(record.name, signal));
        zoneIds.set(record.name, zoneId);
        const body = JSON.stringify({ type: 'TXT', name: record.name, content: `"${record.value}"`, ttl: TTL });
        await call(`/zones/${zoneId}/dns_records`, { method: 'POST', body, signal }, ALREADY_THERE);
      }),
    remove: (record) =>
      removals.run([record.name], () =>
        applyChange(tools, { verb: 'remove', record }, async () => {
          if (zoneIds.get(record.name) === null) return;
          const zoneId = zoneIds.get(record.name) ?? (await findZone(record.name));
          // Found by value, because the reply that held the record's id may have been lost.
          for (const id of await findRecords(zoneId, record)) {
            await call(`/zones/${zoneId}/dns_records/${id}`, { method: 'DELETE' }, ALREADY_GONE);
          }
        }),
      ),
  };
}

function rateLimit(reply: Reply, now: number): AcmeError | undefined {
  if (reply.status !== 429) return undefined;
  return new AcmeError('unreachable', "Cloudflare's limit on API requests is used up", {
    hint: 'It counts every token of your user and the dashboard together; try again in five minutes.',
    retryAt: retryAfter(reply, now) ?? new Date(now + BLOCK),
  });
}
