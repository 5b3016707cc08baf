// Amazon Route 53, API version 2013-04-01.
import { Semaphore } from '../../../base/concurrency.ts';
import { AcmeError, codeOf, messageOf, throwIfAborted } from '../../../base/errors.ts';
import { formatTime, MINUTE, SECOND } from '../../../base/time.ts';
import { selfAndParents } from '../../../net/dns-name.ts';
import type { Reply } from '../../../net/http.ts';
import { outage } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { addAndRemove, applyChange, type Change, isApplied, valuesAfter } from './change.ts';

export const route53 = defineProvider({
  name: 'route53',
  // `add` waits for Route 53 to confirm that all its servers have the record, but not every key may ask that.
  settle: 10 * SECOND,
  settings: {
    accessKeyId: credential('route53.access_key_id', "An AWS access key's id", 'AWS_ACCESS_KEY_ID'),
    secretAccessKey: credential('route53.secret_access_key', 'Its secret', 'AWS_SECRET_ACCESS_KEY'),
    sessionToken: {
      key: 'route53.session_token',
      kind: 'text',
      secret: true,
      fallback: 'AWS_SESSION_TOKEN',
      about: 'Its session token, if it is a temporary key',
    },
    hostedZoneId: {
      key: 'route53.hosted_zone_id',
      kind: 'text',
      about: 'The zone to change; by default the public zone that holds the name',
    },
    url: { key: 'route53.url', kind: 'url', default: 'https://route53.amazonaws.com', about: "Route 53's API" },
  },
  create,
});

interface Route53Options {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
  hostedZoneId?: string;
  url: string;
}

interface Zone {
  id: string;
  name: string;
}

interface RecordSet {
  ttl: string;
  values: string[];
}

const VERSION = '2013-04-01';
const NEW_SET: RecordSet = { ttl: '10', values: [] };
const MAX_PAGES = 100;
/** An account may make five requests a second. */
const PAUSE = SECOND / 5;
const SYNC_TIMEOUT = 2 * MINUTE;
const LONGEST_POLL = 8 * SECOND;

/** These come with status 400. */
const BUSY = ['Throttling', 'ThrottlingException', 'PriorRequestNotComplete'];
const BAD_KEY = /^(InvalidClientTokenId|SignatureDoesNotMatch|InvalidSignature|IncompleteSignature|ExpiredToken)/;

/** A set is read and then written whole, and a zone takes one change at a time; across certificates too. */
const changes = new Semaphore(1);
const requests = new Semaphore(1);

async function create({ url, hostedZoneId, ...key }: Route53Options, tools: ProviderTools): Promise<DnsProvider> {
  const { default: aws4 } = await import('aws4');
  const { http, clock, log } = tools;
  const base = `${url.replace(/(\/2013-04-01)?\/*$/, '')}/${VERSION}`;
  // A permanent key takes no token, and one in the environment would be another key's.
  const credentials = key.accessKeyId.startsWith('AKIA') ? { ...key, sessionToken: undefined } : key;
  let zones: Zone[] | undefined;

  /** The content of the reply's root element. */
  function call(root: string, path: string, signal?: AbortSignal, body?: string): Promise<string> {
    return requests.run(async () => {
      await clock.sleep(PAUSE, signal);
      const { host, pathname, search, href } = new URL(base + path);
      const method = body ? 'POST' : 'GET';
      const date = new Date(clock.now()).toISOString().replace(/[-:]|\.\d+/g, '');
      const unsigned = { 'x-amz-date': date, ...(body && { 'content-type': 'text/xml' }) };
      const signed = aws4.sign(
        { service: 'route53', region: 'us-east-1', method, host, path: pathname + search, headers: unsigned, body },
        credentials,
      );
      const headers = Object.fromEntries(Object.entries(signed.headers ?? {}).map(([name, text]) => [name, `${text}`]));
      const reply = await http.request({ url: href, method, headers, body, signal });
      if (reply.status >= 300) throw outage('Route 53', reply, clock.now()) ?? refusal(reply, clock.now());
      return required(reply.body, root);
    });
  }

  /** The policies written for certbot and acme.sh allow this call, and not always ListHostedZonesByName. */
  async function listPublicZones(signal?: AbortSignal): Promise<Zone[]> {
    const found: Zone[] = [];
    for (let page = 0, query = ''; page < MAX_PAGES; page++) {
      const xml = await call('ListHostedZonesResponse', `/hostedzone${query}`, signal);
      for (const zone of elements(xml, 'HostedZone')) {
        if (elements(zone, 'PrivateZone')[0] !== 'true') found.push({ id: required(zone, 'Id'), name: nameIn(zone) });
      }
      const [marker] = texts(xml, 'NextMarker');
      if (!marker) return found;
      query = `?${new URLSearchParams({ marker })}`;
    }
    throw new AcmeError('refused', 'the account has too many zones to list', { hint: 'Set route53.hosted_zone_id.' });
  }

  async function findZoneId({ record, signal }: Change): Promise<string | undefined> {
    zones ??= await listPublicZones(signal);
    for (const name of selfAndParents(record.name)) {
      const ids = zones.filter((zone) => zone.name === name).map(({ id }) => bareId(id));
      if (ids.length === 0) continue;
      if (ids.length === 1) return ids[0];
      throw new AcmeError('refused', `Route 53 has several public zones called ${name}: ${ids.join(', ')}`, {
        hint: 'Set route53.hosted_zone_id to the one whose name servers the domain uses.',
      });
    }
    return undefined;
  }

  async function readSet(path: string, { record: { name }, signal }: Change): Promise<RecordSet> {
    const query = new URLSearchParams({ name, type: 'TXT', maxitems: '1' });
    const [set] = elements(
      await call('ListResourceRecordSetsResponse', `${path}?${query}`, signal),
      'ResourceRecordSet',
    );
    // The name and type are no filter: they say where the list starts.
    if (!set || nameIn(set) !== name || required(set, 'Type') !== 'TXT') return NEW_SET;
    if (/<(SetIdentifier|AliasTarget)>/.test(set)) {
      throw new AcmeError('refused', 'the record that Route 53 has there is an alias or has a routing policy', {
        hint: 'Delete it, or give it simple routing.',
      });
    }
    return { ttl: required(set, 'TTL'), values: texts(set, 'Value') };
  }

  /** The id of Route 53's change, unless there is none to wait for. */
  async function attempt(change: Change): Promise<string | undefined> {
    const zoneId = hostedZoneId ?? (await findZoneId(change));
    if (!zoneId && change.verb === 'remove') return undefined;
    if (!zoneId) {
      throw new AcmeError('challenge-failed', 'Route 53 shows this key no public zone that holds the name', {
        hint: 'Check that the key is from the AWS account that has the zone.',
      });
    }
    const path = `/hostedzone/${bareId(zoneId)}/rrset`;
    const set = await readSet(path, change);
    if (isApplied(change, set.values)) return undefined;
    const values = valuesAfter(change, set.values);
    const { name } = change.record;
    // A set cannot be empty, and its deletion has to spell it out as it is.
    const body = values.length > 0 ? changeXml('UPSERT', name, { ...set, values }) : changeXml('DELETE', name, set);
    const xml = await call('ChangeResourceRecordSetsResponse', `${path}/`, change.signal, body);
    return required(xml, 'Status') === 'INSYNC' ? undefined : bareId(required(xml, 'Id'));
  }

  /** Each name server's address stands for many machines, so seeing the record from here proves little. */
  async function awaitSync(changeId: string, signal?: AbortSignal): Promise<void> {
    const deadline = clock.now() + SYNC_TIMEOUT;
    for (let delay = SECOND / 2; clock.now() < deadline; delay = Math.min(delay * 2, LONGEST_POLL)) {
      await clock.sleep(delay, signal);
      try {
        if (required(await call('GetChangeResponse', `/change/${changeId}`, signal), 'Status') === 'INSYNC') return;
      } catch (error) {
        throwIfAborted(signal);
        if (codeOf(error) === 'refused') return log.info(`not waiting for Route 53's servers: ${messageOf(error)}`);
      }
    }
    log.info('Route 53 has not confirmed that all its servers have the record');
  }

  async function apply(change: Change): Promise<void> {
    const changeId = await changes.run(() => applyChange(tools, change, () => attempt(change)));
    if (changeId && change.verb === 'set') await awaitSync(changeId, change.signal);
  }

  return { name: 'route53', ...addAndRemove(apply) };
}

function refusal({ status, body }: Reply, now: number): AcmeError {
  const [code = body.includes('<InvalidChangeBatch') ? 'InvalidChangeBatch' : `HTTP ${status}`] = texts(body, 'Code');
  const message = texts(body, 'Message').join('; ');
  // A deletion that misses means that someone else changed the set since we read it.
  if (BUSY.includes(code) || message.includes('Tried to delete')) {
    return new AcmeError('unreachable', `Route 53 is busy with other requests (${code})`);
  }
  if (code === 'RequestExpired' || /^Signature (expired|not yet current)/.test(message)) {
    return new AcmeError('wrong-clock', 'Route 53 refused the time of the request', {
      hint: `This machine's clock says ${formatTime(now)}; if that is wrong, set it.`,
    });
  }
  // The message stays out: it can quote the signed request, and so the session token.
  if (BAD_KEY.test(code)) {
    return new AcmeError('refused', `Route 53 refused the access key (${code})`, {
      hint: 'Check its id and secret, and that it is active. A temporary key needs its session token, and expires.',
    });
  }
  return new AcmeError('refused', `Route 53 refused the request: ${message || 'no reason given'} (${code})`, {
    hint: code.startsWith('AccessDenied')
      ? 'Allow the key route53:ListHostedZones, ListResourceRecordSets, ChangeResourceRecordSets and GetChange.'
      : "Look at the zone's records in the AWS console, and at route53.hosted_zone_id if you set it.",
  });
}

/** `Z123` of `/hostedzone/Z123`, fit for a path. */
function bareId(id: string): string {
  return encodeURIComponent(id.replace(/.*\//, ''));
}

function changeXml(action: 'UPSERT' | 'DELETE', name: string, { ttl, values }: RecordSet): string {
  const tag = (element: string, ...content: string[]): string => `<${element}>${content.join('')}</${element}>`;
  const text = (value: string): string =>
    value.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
  const records = tag('ResourceRecords', ...values.map((value) => tag('ResourceRecord', tag('Value', text(value)))));
  const set = tag('ResourceRecordSet', tag('Name', text(`${name}.`)), tag('Type', 'TXT'), tag('TTL', ttl), records);
  const batch = tag('ChangeBatch', tag('Changes', tag('Change', tag('Action', action), set)));
  const root = 'ChangeResourceRecordSetsRequest';
  return `<?xml version="1.0" encoding="UTF-8"?><${root} xmlns="https://route53.amazonaws.com/doc/${VERSION}/">${batch}</${root}>`;
}

/** The content of each element of that name. In this API none lies inside another of the same name. */
function elements(xml: string, name: string): string[] {
  return [...xml.matchAll(new RegExp(`<${name}(?:\\s[^>]*)?>(.*?)</${name}>`, 'gs'))].map(
    ([, content = '']) => content,
  );
}

function required(xml: string, name: string): string {
  const [content] = elements(xml, name);
  if (content === undefined) throw new AcmeError('malformed', `Route 53's reply is malformed: <${name}> is missing`);
  return content;
}

function nameIn(xml: string): string {
  return required(xml, 'Name').toLowerCase().replace(/\.$/, '');
}

const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };

function texts(xml: string, name: string): string[] {
  const decode = (entity: string, word?: string, number?: string): string =>
    word ? (ENTITIES[word] ?? entity) : String.fromCharCode(Number(`0${number}`));
  return elements(xml, name).map((content) => content.replace(/&(?:([a-z]+)|#(\d+|x[\da-fA-F]+));/g, decode));
}
