// Visits the server on this machine as a browser and a CA would, since a reload that exits 0 proves nothing.
import { randomBytes } from 'node:crypto';
import { promises as fs, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { messageOf } from '../base/errors.ts';
import { SECOND } from '../base/time.ts';
import { CHALLENGE_PATH } from '../challenges/http.ts';
import { servedChain } from '../net/handshake.ts';
import { HttpClient, type Reply } from '../net/http.ts';
import { readCertificate } from '../pki/certificate.ts';
import { isIp, urlHost } from '../pki/names.ts';
import type { Use } from './assign.ts';
import type { Purpose } from './blocks.ts';
import { addressOf, type Endpoint, sampleOf } from './names.ts';
import { folderOf } from './plan.ts';
import type { Listen, Site } from './web-server.ts';

const TIMEOUT = 10 * SECOND;

/** Returns what is wrong, if anything is. */
export type Check = () => Promise<string | undefined>;

export class Visitor {
  readonly #sites: readonly Site[];

  constructor(sites: readonly Site[]) {
    this.#sites = sites;
  }

  isOpen(listen: Listen): Promise<boolean> {
    return new Promise((resolve) => {
      const socket = connect({ host: addressOf(listen, this.#sites), port: listen.port, timeout: TIMEOUT });
      const end = (isOpen: boolean) => (): void => resolve(socket.destroy() && isOpen);
      socket.on('connect', end(true)).on('error', end(false)).on('timeout', end(false));
    });
  }

  /** That our lines do their job. */
  checksOf(purpose: Purpose, uses: readonly Use[]): Check[] {
    const distinct = firstOfEach(uses);
    if (purpose === 'tls') return distinct.map((use) => () => this.#checkCertificate(use));
    if (purpose === 'redirect') return distinct.map((use) => () => this.#checkRedirect(use));
    return distinct.filter(({ listen }) => !listen.isTls).map((use) => () => this.#checkChallenge(use));
  }

  /** Notes how each site answers now, and returns the checks that it still will, over HTTPS too where it gets that. */
  async rememberPages(uses: readonly Use[], secured: readonly Use[]): Promise<Check[]> {
    const checks: Check[] = [];
    for (const use of firstOfEach(uses)) {
      const before = await this.#get(use.host, use.listen, '/');
      if (typeof before === 'string') continue;
      const gainsTls = !use.listen.isTls && secured.some(({ site, host }) => site === use.site && host === use.host);
      checks.push(() => this.#checkPage(use.host, use.listen, before));
      if (gainsTls) checks.push(() => this.#checkPage(use.host, secureListen(use), before));
    }
    return checks;
  }

  async #checkPage(host: string, listen: Listen, before: Reply): Promise<string | undefined> {
    const url = urlOf(host, listen, '/');
    const reply = await this.#get(host, listen, '/');
    if (typeof reply === 'string') return `${url} does not answer: ${reply}`;
    const { location = '' } = reply.headers;
    const [was, is] = [before, reply].map(({ status }) => Math.floor(status / 100));
    // A login that sets a cookie may well come back to the same page.
    if (
      is === 3 &&
      listen.isTls &&
      URL.canParse(location, url) &&
      new URL(location, url).href === url &&
      !reply.headers['set-cookie']
    ) {
      return `${url} redirects to itself`;
    }
    // Many sites redirect on one scheme only, and one whose backend was down cannot have got worse.
    if (was === is || was === 3 || was === 5 || is === 3) return undefined;
    return `${url} answers with status ${reply.status}, where the site answered with ${before.status}`;
  }

  async #checkChallenge(use: Use): Promise<string | undefined> {
    const token = `acme-configure-${randomBytes(12).toString('hex')}`;
    const file = join(folderOf(use), token);
    try {
      await fs.writeFile(file, token);
      await fs.chmod(file, 0o644);
      const reply = await this.#get(use.host, use.listen, CHALLENGE_PATH + token);
      if (typeof reply !== 'string' && reply.status === 200 && reply.body === token) return undefined;
      const url = urlOf(use.host, use.listen, CHALLENGE_PATH);
      if (typeof reply === 'string') return `${url} does not answer: ${reply}`;
      const fault = `${url} does not serve a test file from ${folderOf(use)} (status ${reply.status})`;
      return `${fault}; may the server's user enter that folder and those above it?`;
    } finally {
      await fs.rm(file, { force: true });
    }
  }

  async #checkCertificate(use: Use): Promise<string | undefined> {
    const { certificate, host } = use;
    const listen = secureListen(use);
    const url = urlOf(host, listen, '/');
    try {
      const address = { host: addressOf(listen, this.#sites), port: listen.port };
      const servername = isIp(host) ? undefined : sampleOf(host);
      const [served] = await servedChain(address, { servername, keyType: certificate.keyKind });
      const isOurs = served?.raw.equals(readCertificate(readFileSync(certificate.pair.fullchain)).raw);
      return isOurs ? undefined : `${url} presents another certificate than ${certificate.pair.fullchain}`;
    } catch (error) {
      return `${url} does not answer: ${messageOf(error)}`;
    }
  }

  async #checkRedirect(use: Use): Promise<string | undefined> {
    const { host, listen } = use;
    const url = urlOf(host, listen, '/');
    const [plain, secure] = [await this.#get(host, listen, '/'), await this.#get(host, secureListen(use), '/')];
    if (typeof plain === 'string' || !plain.headers.location?.startsWith('https://'))
      return `${url} does not redirect to HTTPS`;
    const leadsBack = typeof secure !== 'string' && [url, url.slice(0, -1)].includes(secure.headers.location ?? '');
    return leadsBack ? `the site sends visitors of HTTPS back to ${url}, so the redirect would loop` : undefined;
  }

  /** The reply, or why there was none. Only the challenge's body is of interest, and a page's may be huge. */
  async #get(host: string, listen: Listen, path: string): Promise<Reply | string> {
    const hosts = { [sampleOf(host)]: addressOf(listen, this.#sites) };
    const http = new HttpClient({ insecure: true, timeout: TIMEOUT, env: {}, hosts });
    try {
      return await http.request({ url: urlOf(host, listen, path), method: path === '/' ? 'HEAD' : 'GET' });
    } catch (error) {
      return messageOf(error);
    } finally {
      await http.close();
    }
  }
}

export function secureListen({ listen }: Endpoint): Listen {
  return listen.isTls ? listen : { ...listen, port: 443, isTls: true };
}

/** A site that listens for IPv4 and IPv6 has the same lines for both, so one visit will do. */
function firstOfEach(uses: readonly Use[]): Use[] {
  const isSame = (a: Use, b: Use): boolean =>
    a.site === b.site && a.host === b.host && a.certificate === b.certificate && a.listen.port === b.listen.port;
  const ipv4First = uses.toSorted((a, b) => Number(a.listen.address[0] === '[') - Number(b.listen.address[0] === '['));
  return ipv4First.filter((use) => ipv4First.find((other) => isSame(use, other)) === use);
}

export function urlOf(host: string, { isTls, port }: Listen, path: string): string {
  return new URL(`${isTls ? 'https' : 'http'}://${urlHost(sampleOf(host))}:${port}${path}`).href;
}
