import { generateKeyPairSync } from 'node:crypto';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { splitChain } from '../../src/pki/pem.ts';
import type { TestCa, TestCaOptions } from '../../src/testing/index.ts';
import { startTestCa } from './site.ts';
import { PROJECT, Workspace } from './workspace.ts';

export const NAME = 'a.test';

export const preload = (name: string) => `--require ${JSON.stringify(join(PROJECT, 'test/support', name))}`;

export const newKey = () =>
  String(generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ type: 'pkcs8', format: 'pem' }));

export const startCa = (options: TestCaOptions = {}) => startTestCa({ skipValidation: true, ...options });

/** A failed validation is diagnosed by look-ups. These go to the CA's own port, where nothing answers them. */
export const noDns = ({ directoryUrl }: TestCa) => ({ resolvers: [new URL(directoryUrl).host] });

/** A user with one certificate, at a CA of their own, in a world whose time can pass. */
export class Site extends Workspace {
  readonly ca: TestCa;
  /** How far the command's clock is ahead of the real one. */
  shift = 0;
  #settings: object;

  constructor(ca: TestCa, settings: object = {}, folder?: string) {
    super(folder);
    this.ca = ca;
    this.#settings = { ca: ca.directoryUrl, accept_terms: true, wellknown: this.mkdir('www'), dns: noDns(ca) };
    this.write({ 'domains.txt': `${NAME}\n`, 'root.pem': ca.rootCertificate }).set(settings);
  }

  /** Changes some settings and keeps the others. */
  set(settings: object): this {
    this.#settings = { ...this.#settings, ...settings };
    return this.config(this.#settings);
  }

  /** For the command and the CA alike. */
  pass(duration: number): this {
    this.shift += duration;
    this.ca.advanceTime(duration);
    return this;
  }

  begin(args: string[] = [], env: NodeJS.ProcessEnv = {}) {
    const preloads = [preload('shift-clock.cjs'), preload('break-disk.cjs')].join(' ');
    return this.start(['renew', ...args], { env: { NODE_OPTIONS: preloads, CLOCK_SHIFT: `${this.shift}`, ...env } });
  }

  renew(...args: string[]) {
    return this.begin(args).exited;
  }

  /** A run that must succeed; returns its stdout. */
  async renewed(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.renew(...args);
    if (code !== 0) throw new Error(`the run exited with ${code}:\n${stdout}${stderr}`);
    return stdout;
  }

  verdict() {
    return this.judge(NAME, this.path('root.pem'));
  }

  /** Which of the CA's certificates is live, counting from 0. */
  liveIndex(): number {
    return this.ca.certificates.findIndex(({ fullchain }) => fullchain === this.read(`certs/${NAME}/fullchain.pem`));
  }

  requests(endpoint: string) {
    return this.ca.requests.filter((request) => request.endpoint === endpoint);
  }

  /** Lays out a certificate as dehydrated does, or as a backup that follows links restores it. */
  inherit(age: number, layout: 'links' | 'copies' = 'links') {
    const key = newKey();
    const notBefore = this.ca.now() - age;
    const certificate = this.ca.createCertificate({ names: [NAME], key, notBefore, account: this.ca.accounts[0] });
    const { fullchain } = certificate;
    const [cert, ...issuers] = splitChain(fullchain);
    for (const [name, content] of Object.entries({ privkey: key, cert, chain: issuers.join(''), fullchain })) {
      const stamped = `${name}-${Math.floor(notBefore / 1000)}.pem`;
      this.write({ [`certs/${NAME}/${stamped}`]: content });
      if (layout === 'links') symlinkSync(stamped, this.path(`certs/${NAME}/${name}.pem`));
      else this.write({ [`certs/${NAME}/${name}.pem`]: content });
    }
    return certificate;
  }
}

export async function site(settings: object = {}, options: TestCaOptions = {}): Promise<Site> {
  return new Site(await startCa(options), settings);
}

/** Runs independent cases a few at a time, and lets all of them end before it reports the first failure. */
export async function inParallel<T>(cases: Iterable<T>, width: number, check: (item: T) => Promise<void>) {
  const queue = (function* () {
    yield* cases;
  })();
  const workers = Array.from({ length: width }, async () => {
    for (const item of queue) await check(item);
  });
  for (const result of await Promise.allSettled(workers)) if (result.status === 'rejected') throw result.reason;
}
