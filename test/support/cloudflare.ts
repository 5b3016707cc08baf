import { randomBytes } from 'node:crypto';
import * as v from 'valibot';
import type { DnsServer } from './dns-server.ts';
import { type Received, type Response, startService } from './servers.ts';

const NewRecord = v.pipe(
  v.string(),
  v.parseJson(),
  v.strictObject({
    type: v.literal('TXT'),
    name: v.string(),
    content: v.pipe(v.string(), v.regex(/^"[^"]{0,255}"$/)),
    ttl: v.union([v.literal(1), v.pipe(v.number(), v.minValue(60), v.maxValue(86_400))]),
    comment: v.optional(v.pipe(v.string(), v.maxLength(100))),
  }),
);

export interface CloudflareOptions {
  zones?: string[];
  /** Zones that were added to the account, but whose name servers are still elsewhere. */
  pending?: string[];
  /** Zones that the token may read but not edit. */
  readOnly?: string[];
  /** Caps `per_page`, so that a few records make several pages. */
  pageSize?: number;
  /** Leaves the totals out of `result_info`, where they are optional. */
  noTotals?: boolean;
}

const newId = () => randomBytes(16).toString('hex');
const unquoted = (content: string) => content.replaceAll('"', '');
const success = (result: unknown, extra = {}) => ({ body: { success: true, errors: [], result, ...extra } });

export function cloudflareError(status: number, code: number, message: string): Response {
  return { status, body: { success: false, errors: [{ code, message }], messages: [], result: null } };
}

/** The part of Cloudflare's API that dns-01 needs. */
export async function startCloudflare(dns: DnsServer, options: CloudflareOptions = {}) {
  const { zones: active = ['example.test'], pending = [], readOnly = [], pageSize = 100 } = options;
  const token = randomBytes(30).toString('base64url');
  const zones = [
    ...pending.map((name) => ({ id: newId(), name, status: 'pending' })),
    ...active.map((name) => ({ id: newId(), name, status: 'active' })),
  ];
  const records: { id: string; zone: string; type: string; name: string; content: string }[] = [];

  function insert(zone: string, name: string, content: string) {
    const record = { id: newId(), zone, type: 'TXT', name, content };
    records.push(record);
    if (active.includes(zone)) dns.addTxt(name, unquoted(content));
    return record;
  }

  function list(items: Record<string, string>[], query: URLSearchParams, fields: Record<string, string>, most: number) {
    const filters = [...query].filter(([key]) => key !== 'page' && key !== 'per_page');
    const asked = Number(query.get('per_page') ?? 20);
    if (filters.some(([key]) => !fields[key]) || asked > most) return cloudflareError(400, 1004, 'Bad parameter');
    const found = items.filter((item) => filters.every(([key, value]) => item[fields[key]] === value));
    const [page, size] = [Number(query.get('page') ?? 1), Math.min(asked, pageSize)];
    const totals = { total_count: found.length, total_pages: Math.ceil(found.length / size) };
    const result_info = { page, per_page: size, ...(!options.noTotals && totals) };
    return success(found.slice((page - 1) * size, page * size), { result_info });
  }

  function create(zone: string, { headers, body }: Received): Response {
    const parsed = v.safeParse(NewRecord, body);
    if (!parsed.success || headers['content-type'] !== 'application/json') {
      return cloudflareError(400, 9207, 'Bad request body');
    }
    const { name, content } = parsed.output;
    if (records.some((other) => other.name === name && unquoted(other.content) === unquoted(content))) {
      return cloudflareError(400, 81058, 'Duplicate record');
    }
    // A name outside the zone is taken as relative to it.
    return success(insert(zone, `.${name}`.endsWith(`.${zone}`) ? name : `${name}.${zone}`, content));
  }

  function remove(zone: string, id: string): Response {
    const index = records.findIndex((record) => record.zone === zone && record.id === id);
    if (index < 0) return cloudflareError(404, 81044, 'No such record');
    const [{ name, content }] = records.splice(index, 1);
    dns.removeTxt(name, unquoted(content));
    return success({ id });
  }

  const service = await startService((request) => {
    const { method, path, query, headers } = request;
    if (!/^Bearer [\w-]{40}$/.test(headers.authorization ?? '')) return cloudflareError(400, 6003, 'Bad headers');
    if (headers.authorization !== `Bearer ${token}`) return cloudflareError(403, 9109, 'Unknown token');
    if (method === 'GET' && path === '/client/v4/zones') {
      return list(zones, query, { name: 'name', status: 'status' }, 50);
    }
    const [, zoneId, id] = /^\/client\/v4\/zones\/(\w+)\/dns_records(?:\/(\w+))?$/.exec(path) ?? [];
    const zone = zones.find((candidate) => candidate.id === zoneId)?.name;
    if (!zone) return cloudflareError(404, 7003, 'No such route');
    if (method === 'GET' && !id) {
      const inZone = records.filter((record) => record.zone === zone);
      return list(inZone, query, { type: 'type', 'name.exact': 'name' }, 5000);
    }
    if (readOnly.includes(zone)) return cloudflareError(403, 10000, 'Not permitted');
    if (method === 'POST' && !id) return create(zone, request);
    return method === 'DELETE' && id ? remove(zone, id) : cloudflareError(405, 10405, 'Bad method');
  });

  const url = `${service.url}/client/v4`;
  return { ...service, url, token, credentials: { token, url }, records, insert };
}
