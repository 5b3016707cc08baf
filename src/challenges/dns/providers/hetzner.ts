// DNS zones in Hetzner's Cloud API.

import * as v from 'valibot';
import { Semaphore } from '../../../base/concurrency.ts';
import { AcmeError } from '../../../base/errors.ts';
import { parseJson, tryJson } from '../../../base/json.ts';
import { maskerFor } from '../../../base/secrets.ts';
import { formatDuration, MINUTE, SECOND } from '../../../base/time.ts';
import { selfAndParents } from '../../../net/dns-name.ts';
import type { Reply, Request } from '../../../net/http.ts';
import { outage } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { addAndRemove, applyChange, type Change, isApplied, nameWithin, quoted } from './change.ts';

export const hetzner = defineProvider({
  name: 'hetzner',
  settle: 15 * SECOND,
  settings: {
    token: credential('hetzner.token', 'A Read & Write API token of the project that holds the zone', 'HCLOUD_TOKEN'),
    url: { key: 'hetzner.url', kind: 'url', default: 'https://api.hetzner.cloud/v1', about: "Hetzner's Cloud API" },
  },
  create,
});

/** The lowest TTL that Hetzner allows. */
const TTL = 60;
const ACTION_TIMEOUT = 3 * MINUTE;
const LONGEST_POLL = 4 * SECOND;

/** The errors that the API asks us to repeat a request after. */
const TEMPORARY_ERRORS = ['locked', 'conflict', 'timeout', 'server_error', 'service_error'];

const TOKEN_HINT =
  "Use a Read & Write API token of the zone's project in the Hetzner Console; one of the old DNS Console does not work.";
const HINTS: Record<string, string> = {
  unauthorized: TOKEN_HINT,
  token_readonly: TOKEN_HINT,
  forbidden: TOKEN_HINT,
  incorrect_zone_mode: 'Hetzner only copies this zone. Set the record at its primary server, with rfc2136 for example.',
  protected: "Turn off that record's protection in the Hetzner Console.",
};

const Fault = v.object({ code: v.string(), message: v.string() });
const Failure = v.object({ error: Fault });
const Zones = v.object({ zones: v.array(v.object({ name: v.string() })) });
const RecordSet = v.object({ rrset: v.object({ records: v.array(v.object({ value: v.string() })) }) });
const Action = v.object({
  action: v.object({ id: v.number(), status: v.picklist(['running', 'success', 'error']), error: v.nullish(Fault) }),
});

/** What an action works on is locked until it ends, so changes take turns, across certificates too. */
const turns = new Semaphore(1);

function create({ token, url }: { token: string; url: string }, tools: ProviderTools): DnsProvider {
  const { http, clock } = tools;
  const isZone = new Map<string, boolean>();

  function send(path: string, request: Omit<Request, 'url'>): Promise<Reply> {
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
    return http.request({ ...request, url: url.replace(/\/+$/, '') + path, headers });
  }

  function read<T>(schema: v.GenericSchema<unknown, T>, reply: Reply): T {
    if (reply.status < 300) return parseJson(schema, reply.body, "Hetzner's reply");
    const fault = tryJson(Failure, reply.body)?.error ?? { code: `HTTP ${reply.status}`, message: 'no reason given' };
    throw outage('Hetzner', reply, clock.now()) ?? refusal(fault);
  }

  function refusal({ code, message }: v.InferOutput<typeof Fault>): AcmeError {
    const reason = `${maskerFor([token])(message)} (${code})`;
    if (TEMPORARY_ERRORS.includes(code)) return new AcmeError('unreachable', `Hetzner is busy: ${reason}`);
    return new AcmeError('refused', `Hetzner refused the request: ${reason}`, {
      hint: HINTS[code] ?? "Look at the zone's records in the Hetzner Console.",
    });
  }

  /** Asks by name, which needs no paging. */
  async function findZone({ record, signal }: Change): Promise<string | undefined> {
    for (const name of selfAndParents(record.name).slice(0, -1)) {
      if (name.includes('_')) continue;
      if (!isZone.has(name)) {
        const { zones } = read(Zones, await send(`/zones?${new URLSearchParams({ name })}`, { signal }));
        isZone.set(name, zones.length > 0);
      }
      if (isZone.get(name)) return name;
    }
    return undefined;
  }

  async function awaitAction(started: Reply, signal?: AbortSignal): Promise<void> {
    const deadline = clock.now() + ACTION_TIMEOUT;
    let { action } = read(Action, started);
    for (let delay = SECOND / 4; action.status === 'running'; delay = Math.min(delay * 2, LONGEST_POLL)) {
      if (clock.now() >= deadline) {
        throw new AcmeError('timeout', `Hetzner has not made the change after ${formatDuration(ACTION_TIMEOUT)}`, {
          hint: 'If the service is slow, try again later.',
        });
      }
      await clock.sleep(delay, signal);
      ({ action } = read(Action, await send(`/actions/${action.id}`, { signal })));
    }
    if (action.status === 'error') throw refusal(action.error ?? { code: 'action_failed', message: 'no reason given' });
  }

  async function attempt(change: Change): Promise<void> {
    const { verb, record, signal } = change;
    const zone = await findZone(change);
    if (!zone && verb === 'remove') return;
    if (!zone) {
      throw new AcmeError('challenge-failed', 'Hetzner shows this token no zone that holds the name', {
        hint: TOKEN_HINT,
      });
    }
    const path = `/zones/${encodeURIComponent(zone)}/rrsets/${encodeURIComponent(nameWithin(zone, record.name)) || '@'}/TXT`;
    const found = await send(path, { signal });
    const values = found.status === 404 ? [] : read(RecordSet, found).rrset.records.map(({ value }) => value);
    if (isApplied(change, values)) return;
    // A TTL other than that of an existing set is refused.
    const body = JSON.stringify({ records: [{ value: quoted(change) }], ttl: values.length === 0 ? TTL : undefined });
    const action = verb === 'set' ? 'add_records' : 'remove_records';
    await awaitAction(await send(`${path}/actions/${action}`, { method: 'POST', body, signal }), signal);
  }

  return {
    name: 'hetzner',
    ...addAndRemove((change) => turns.run(() => applyChange(tools, change, () => attempt(change)))),
  };
}
