// Set-ups as dehydrated's users have them, and the means to compare what two clients do with one.
import { lstatSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import type { Pebble } from './pebble.ts';
import { type Result, type RunOptions, until } from './programs.ts';
import { type Files, Workspace } from './workspace.ts';

export type Client = 'dehydrated' | 'acme';

const VARIABLES = 'BASEDIR CERTDIR ALPNCERTDIR WELLKNOWN CONFIG COMMAND EXPORTED UNEXPORTED'.split(' ');
const PER_CERTIFICATE = 'alias altnames CHALLENGETYPE KEY_ALGO PRIVATE_KEY_ROLLOVER'.split(' ');
const SEEN = [...VARIABLES, ...PER_CERTIFICATE, 'PWD'];

/** dehydrated sources its config, so this spares it a second between polls. */
const NO_SLEEP = 'sleep() { :; }';

export interface Call {
  args: string[];
  env: Record<string, string>;
}

export function succeeded(result: Result): Result {
  expect(result.code, result.stdout + result.stderr).toBe(0);
  return result;
}

/** A folder with a `config` for one CA, whose hook records each call and then runs `script`. */
export class SetUp extends Workspace {
  readonly #resolver: string;

  constructor(ca: Pick<Pebble, 'shellConfig' | 'dns'>, { config = '', script = '', files = {} as Files } = {}) {
    super();
    this.#resolver = ca.dns.hostPort;
    const record = `printf '%s\\0' "$#" "$@" ${SEEN.map((name) => `"$${name}"`).join(' ')} "$(umask)"`;
    this.mkdir('www');
    this.write({
      config: `${ca.shellConfig}KEYSIZE=2048\nACCOUNT_KEYSIZE=2048\nWELLKNOWN="$BASEDIR/www"\nHOOK="$BASEDIR/hook.sh"
export EXPORTED="a b"\nUNEXPORTED=c\n${NO_SLEEP}\n${config}\n`,
      'hook.sh': `#!/bin/bash\n${record} >> '${this.path('trace')}'\n${script}\n`,
      trace: '',
      ...files,
    });
  }

  /** Always with -f: left to search, either client would find the machine's own config, and a real CA. */
  async attempt(client: Client, args: string[], options: RunOptions = {}): Promise<Result> {
    if (client === 'dehydrated') await this.#outwaitTimestamps();
    const words = ['-f', this.path('config'), ...args];
    const env = { ACME_DNS_RESOLVERS: this.#resolver, ACME_DNS_NAMESERVERS: this.#resolver, ...options.env };
    return client === 'acme' ? this.acme(words, { ...options, env }) : this.run(client, words, { ...options, env });
  }

  async must(client: Client, ...args: string[]): Promise<Result> {
    return succeeded(await this.attempt(client, args));
  }

  /** The hook's calls since the last look, without the made-up one that dehydrated tests a hook with. */
  takeCalls(): Call[] {
    const fields = this.read('trace').split('\0').slice(0, -1);
    this.write({ trace: '' });
    const calls: Call[] = [];
    while (fields.length > 0) {
      const args = fields.splice(0, Number(fields.shift()));
      const env = Object.fromEntries([...SEEN, 'umask'].map((name) => [name, fields.shift() ?? '']));
      if (!args[0].startsWith('this_hookscript_is_broken')) calls.push({ args, env });
    }
    return calls;
  }

  takeEvents(): string[] {
    return this.takeCalls().map(({ args }) => args[0]);
  }

  /** The calls, without what is bound to differ between two runs: the folder, timestamps, tokens and their order. */
  takeTrace(): Call[] {
    const calls = this.takeCalls().map(({ args: [event, ...rest], env }) => {
      // dehydrated leaves these over from the certificate before, and sets altnames only once it orders.
      const stale = /^(startup|exit)_hook$/.test(event) ? PER_CERTIFICATE : [];
      const unset = /^(generate_csr|unchanged_cert)$/.test(event) ? ['altnames'] : [];
      const kept = Object.entries(env).filter(([name]) => ![...stale, ...unset].includes(name));
      // Where a line has an alias, dehydrated leaves the space before it in generate_csr's list of names.
      const args = rest.map((text) => this.#plain(text).replace(/(?<= \S+) $/, ''));
      return {
        args: [event, ...(/^(deploy|clean)_challenge$/.test(event) ? sortTriples(args) : args)],
        env: Object.fromEntries(kept.map(([name, text]) => [name, this.#plain(text)])),
      };
    });
    const groups: Call[][] = [];
    for (const call of calls) {
      if (groups.at(-1)?.[0].args[0] === call.args[0]) groups.at(-1)?.push(call);
      else groups.push([call]);
    }
    return groups.flatMap((group) => group.sort((a, b) => a.args.join().localeCompare(b.args.join())));
  }

  /** The kinds of file below a folder, with their modes. What only we keep is left out. */
  tree(folder: string): string[] {
    const entries = this.list(folder).flatMap((name) => {
      if (name === 'state.json' || name.startsWith('.')) return [];
      const path = join(folder, name);
      const stats = statSync(this.path(path), { throwIfNoEntry: false });
      const kind = lstatSync(this.path(path)).isSymbolicLink() ? ' link' : '';
      const entry = `${this.#plain(path)}${kind} ${stats ? (stats.mode & 0o777).toString(8) : 'broken'}`;
      return stats?.isDirectory() ? [entry, ...this.tree(path)] : [entry];
    });
    return entries.sort();
  }

  /** The one account's folder. */
  get account(): string {
    return join('accounts', readdirSync(this.path('accounts')).filter((name) => !name.startsWith('.'))[0]);
  }

  /** dehydrated names files by the second, and takes those of the same second for its own. */
  async #outwaitTimestamps(): Promise<void> {
    const names = this.exists('certs') ? readdirSync(this.path('certs'), { recursive: true, encoding: 'utf8' }) : [];
    const latest = Math.max(0, ...names.map((name) => Number(/-(\d+)\./.exec(name)?.[1] ?? 0)));
    await until(() => Date.now() > (latest + 1) * 1000 + 50);
  }

  #plain(text: string): string {
    return text
      .replaceAll(this.folder, 'BASE')
      .replace(/\b\d{10}\b/g, 'T')
      .replace(/(?<![\w-])[\w-]{43}(?![\w-])/g, 'TOKEN')
      .replace(/^([0-9a-f]{2}:){31}[0-9a-f]{2}$/, 'DIGEST');
  }
}

function sortTriples(args: string[]): string[] {
  const triples = Array.from({ length: Math.ceil(args.length / 3) }, (_, index) =>
    args.slice(3 * index, 3 * index + 3),
  );
  return triples.sort().flat();
}

/**
 * The environment in which a Node program sees `home`'s etc/ in place of /etc, and nothing of /usr/local/etc. The
 * machine's own are not for tests to change, and a config there would win over the test's.
 */
export function withOwnEtc(home: Workspace): NodeJS.ProcessEnv {
  home.write({
    'own-etc.cjs': `const fs = require('node:fs');
for (const name of ['statSync', 'existsSync', 'accessSync', 'openSync', 'readFileSync', 'readdirSync']) {
  const real = fs[name];
  fs[name] = (path, ...rest) => real(/^(\\/usr\\/local)?\\/etc\\//.test(path) ? __dirname + path : path, ...rest);
}`,
  });
  return { NODE_OPTIONS: `--require ${home.path('own-etc.cjs')}` };
}
