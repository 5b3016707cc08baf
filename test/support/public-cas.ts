// Public CAs, as a proxy in front of a real Pebble plays them. The client keeps its real preset and reaches this through
// its `proxy` setting. TLS for the CA's host name ends here, and nothing is passed on to anything but Pebble.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { request } from 'node:https';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { resolveCa } from '../../src/acme/presets.ts';
import { namesOf, openssl } from './openssl.ts';
import { type Pebble, startPebble } from './pebble.ts';
import { listen, serve } from './servers.ts';
import { workspace } from './workspace.ts';

interface Call {
  host: string;
  method: string;
  path: string;
  body: string;
  /** From the JWS. */
  kid?: string;
  payload?: Record<string, unknown>;
}

interface Answer {
  status: number;
  headers: Record<string, string>;
  /** Parsed, if it is JSON. */
  body: ReturnType<typeof JSON.parse>;
}

interface Stage {
  pebble: Pebble;
  /** What a test can change while the CA runs. */
  mood: { paused?: boolean; revoked?: string[] };
  /** An ACME refusal with a good nonce, which Pebble never hears of. */
  refuse(status: number, type: string, detail: string, headers?: object): Promise<Answer>;
}

type Handler = (call: Call, next: () => Promise<Answer>) => Promise<Answer>;
type Habit = (stage: Stage) => Handler;

const DAY = 86_400_000;
const json = (body: object, headers = {}): Answer => ({ status: 200, headers, body });
const pathOf = (url: string) => new URL(url).pathname;

export const UNPAUSE_LINK = `https://portal.letsencrypt.org/sfe/v1/unpause?jwt=${'eyJhbGciOiJIUzI1NiJ9'.repeat(90)}`;

/** Everything new is denied once. A count, not a time, so that a slow machine meets the lag too. */
const replicaLag: Habit = ({ refuse }) => {
  const [known, unseen, unready] = [new Set<string>(), new Set<string>(), new Set<string>()];
  return async (call, next) => {
    if (call.kid && unseen.delete(pathOf(call.kid))) return refuse(400, 'accountDoesNotExist', 'Account not found');
    if (unseen.delete(call.path)) return refuse(404, 'malformed', 'No such thing yet');
    if (unready.delete(call.path)) return refuse(403, 'orderNotReady', `Order's status ("pending") is not acceptable`);
    const answer = await next();
    const { authorizations = [], challenges = [], finalize, certificate } = answer.body;
    const urls = [
      answer.headers.location,
      ...authorizations,
      ...challenges.map(({ url }) => url),
      finalize,
      certificate,
    ];
    for (const url of urls.filter((url) => url && !known.has(url))) {
      known.add(url);
      unseen.add(pathOf(url));
      if (url === finalize) unready.add(pathOf(url));
    }
    return answer;
  };
};

/** It offers renewal information, but cannot look `replaces` up. */
const renewalInfo: Habit =
  ({ mood, refuse }) =>
  async (call, next) => {
    if (call.payload?.replaces) {
      return refuse(500, 'serverInternal', "Could not validate ARI 'replaces' field", { 'retry-after': '60' });
    }
    if (call.path.startsWith('/renewal-info/')) {
      const serial = Buffer.from(call.path.split('.')[1], 'base64url').toString('hex');
      const isRevoked = mood.revoked?.some((other) => BigInt(`0x${other}`) === BigInt(`0x${serial}`));
      const [start, end] = (isRevoked ? [-2, -1] : [60, 62]).map((days) => new Date(Date.now() + days * DAY));
      return json({ suggestedWindow: { start, end } }, { 'retry-after': '60' });
    }
    const answer = await next();
    if (answer.body.newOrder) answer.body.renewalInfo = `https://${call.host}/renewal-info`;
    return answer;
  };

const boulderRules: Habit =
  ({ mood, refuse }) =>
  async (call, next) => {
    const names = (call.payload?.identifiers as { value: string }[] | undefined)?.map(({ value }) => value);
    if (names && mood.paused) {
      const detail = `Your account is temporarily prevented from requesting certificates for ${names.join(', ')}`;
      return refuse(429, 'rateLimited', `${detail} and possibly others. Please visit: ${UNPAUSE_LINK}`);
    }
    if (names?.some((name) => !name.startsWith('*') && names.includes(name.replace(/^[^.]+/, '*')))) {
      return refuse(400, 'malformed', 'Domain name is redundant with a wildcard domain in the same request');
    }
    if (call.payload?.notAfter) return refuse(400, 'malformed', 'NotBefore and NotAfter are not supported');
    const answer = await next();
    const { body } = answer;
    if (body.newOrder) body.meta.profiles = { classic: '', tlsserver: '', shortlived: '' };
    if (body.contact) body.contact = undefined;
    // Its challenges are never `processing`, and its orders ask for a pause when they are.
    for (const challenge of body.token ? [body] : (body.challenges ?? [])) {
      if (challenge.status === 'processing') challenge.status = 'pending';
    }
    if (body.finalize && body.status === 'processing') answer.headers['retry-after'] = '1';
    return answer;
  };

const sevenASecond: Habit = () => {
  let recent: number[] = [];
  return async (_, next) => {
    recent = recent.filter((time) => time > performance.now() - 1000);
    if (recent.length >= 7) return { status: 429, headers: {}, body: '<html><h1>429 Too Many Requests</h1></html>' };
    recent.push(performance.now());
    return next();
  };
};

const bindingByEmail: Habit =
  ({ pebble: { eab } }) =>
  async ({ host, body }, next) =>
    host === 'api.zerossl.com'
      ? json(body.startsWith('email=') ? { eab_kid: eab.kid, eab_hmac_key: eab.hmacKey } : { success: false })
      : next();

const neverInvalid =
  (retryAfter?: string): Habit =>
  () =>
  async (_, next) => {
    const answer = await next();
    if (!answer.body.challenges || answer.body.status !== 'invalid') return answer;
    const challenges = answer.body.challenges.map((one) => (one.error ? { ...one, status: 'processing' } : one));
    const headers = { ...answer.headers, ...(retryAfter && { 'retry-after': retryAfter }) };
    return { ...answer, headers, body: { ...answer.body, status: 'pending', challenges } };
  };

/** An order that Pebble has finished is still `processing` at the first look. */
const slowToSign: Habit = () => {
  const seen = new Set<string>();
  return async ({ path }, next) => {
    const answer = await next();
    if (!answer.body.certificate || seen.has(path)) return answer;
    seen.add(path);
    const body = { ...answer.body, status: 'processing', certificate: undefined };
    return { ...answer, headers: { ...answer.headers, 'retry-after': '1' }, body };
  };
};

/** Signs the certificate again, with Pebble's own key. */
const addsWww: Habit =
  ({ pebble }) =>
  async ({ path }, next) => {
    const answer = await next();
    if (!path.startsWith('/certZ/') || answer.status !== 200) return answer;
    const issuer = await pebble.issuer();
    const home = workspace({ 'leaf.pem': answer.body, 'issuer.pem': issuer.cert, 'issuer.key': issuer.key });
    const names = await namesOf(home.path('leaf.pem'));
    const all = new Set([...names, `www.${names[0]}`]);
    home.write({ 'names.cnf': `subjectAltName=${[...all].map((name) => `DNS:${name}`).join(',')}\n` });
    home.write({ 'key.pem': await openssl('x509', '-in', home.path('leaf.pem'), '-noout', '-pubkey') });
    const leaf = await openssl(
      ...['x509', '-new', '-subj', `/CN=${names[0]}`, '-force_pubkey', home.path('key.pem')],
      ...['-extfile', home.path('names.cnf'), '-days', '90'],
      ...['-CA', home.path('issuer.pem'), '-CAkey', home.path('issuer.key')],
    );
    return { ...answer, body: leaf + issuer.cert };
  };

const CAS = {
  letsencrypt: { eab: false, habits: [replicaLag, renewalInfo, boulderRules] },
  zerossl: { eab: true, habits: [bindingByEmail, sevenASecond, neverInvalid('86400'), slowToSign] },
  actalis: { eab: true, habits: [neverInvalid(), addsWww] },
};

function askPebble(pebble: Pebble, { host, method, path, body }: Call): Promise<Answer> {
  // Pebble builds its URLs from the Host header, so they all lead back to the proxy.
  const headers = { host, 'user-agent': 'proxy', 'content-type': 'application/jose+json' };
  const target = { host: '127.0.0.1', port: pebble.port, servername: 'localhost', ca: readFileSync(pebble.caFile) };
  return new Promise((resolve, reject) => {
    request({ ...target, method, path, headers }, async (response) => {
      const { 'content-length': _, 'transfer-encoding': __, ...kept } = response.headers as Answer['headers'];
      const content = await text(response);
      resolve({ status: response.statusCode, headers: kept, body: content[0] === '{' ? JSON.parse(content) : content });
    })
      .on('error', reject)
      .end(body);
  });
}

function readJws(body: string): Pick<Call, 'kid' | 'payload'> {
  if (!body.startsWith('{')) return {};
  const decode = (part: string) => (part ? JSON.parse(Buffer.from(part, 'base64url').toString()) : undefined);
  const jws = JSON.parse(body);
  return { kid: decode(jws.protected).kid, payload: decode(jws.payload) };
}

async function certificateFor(hosts: string[]) {
  const home = workspace();
  await openssl(
    ...'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 7 -subj /CN=proxy'.split(' '),
    ...['-addext', `subjectAltName=${hosts.map((host) => `DNS:${host}`).join(',')},IP:127.0.0.1`],
    ...['-keyout', home.path('key.pem'), '-out', home.path('cert.pem')],
  );
  return { cert: home.read('cert.pem'), key: home.read('key.pem'), file: home.path('cert.pem') };
}

export async function startPublicCa(preset: keyof typeof CAS) {
  const { directoryUrl, bindingUrl } = resolveCa(preset);
  const hosts = [directoryUrl, bindingUrl].flatMap((url) => (url ? new URL(url).host : []));
  const [pebble, tls] = await Promise.all([
    startPebble({ eab: CAS[preset].eab, authzReuse: 0 }),
    certificateFor(hosts),
  ]);
  const stage: Stage = {
    pebble,
    mood: {},
    async refuse(status, type, detail, headers) {
      const nonce = await askPebble(pebble, { host: hosts[0], method: 'GET', path: '/nonce-plz', body: '' });
      const body = { type: `urn:ietf:params:acme:error:${type}`, detail };
      return { status, headers: { 'replay-nonce': nonce.headers['replay-nonce'], ...headers }, body };
    },
  };
  const handlers = CAS[preset].habits.map((habit) => habit(stage));
  const log: (Call & { status: number })[] = [];

  const front = await serve(
    async (incoming, outgoing) => {
      const [body, path] = [await text(incoming), incoming.url === pathOf(directoryUrl) ? '/dir' : incoming.url];
      const call = { host: incoming.headers.host, method: incoming.method, path, body, ...readJws(body) };
      const pass = (index: number): Promise<Answer> =>
        handlers[index]?.(call, () => pass(index + 1)) ?? askPebble(pebble, call);
      const { status, headers, body: content } = await pass(0);
      log.push({ ...call, status });
      outgoing.writeHead(status, headers).end(typeof content === 'string' ? content : JSON.stringify(content));
    },
    { tls },
  );
  const proxy = createServer((_, response) => response.writeHead(405).end()).on('connect', ({ url }, client) => {
    if (!hosts.some((host) => url === `${host}:443`)) return void client.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    const tunnel = connect(front.port, front.host).on('error', () => client.destroy());
    client.write('HTTP/1.1 200 OK\r\n\r\n');
    client.on('close', () => tunnel.destroy());
    client.pipe(tunnel).pipe(client);
  });
  const { port } = await listen(proxy);

  return {
    pebble,
    log,
    mood: stage.mood,
    /** For config.yaml. */
    settings: { ca: preset, proxy: `http://127.0.0.1:${port}`, ca_bundle: tls.file, dns: pebble.dns.settings },
    /** The directory under an address that no preset knows. */
    unknownDirectory: `${front.url}/dir`,
    issued: () => pebble.output().match(/Issued certificate serial/g)?.length ?? 0,
  };
}
