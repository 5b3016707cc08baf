import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { judge, serialOf } from './openssl.ts';
import { type RunOptions, start, tempFolder } from './programs.ts';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const LAUNCHER = join(PROJECT, 'dist/launcher.cjs');

export type Files = Record<string, string | Buffer>;

/** A user's folder, which is also their home and the command's working directory. */
export class Workspace {
  readonly folder: string;

  constructor(folder = tempFolder()) {
    this.folder = folder;
  }

  path(...parts: string[]): string {
    return join(this.folder, ...parts);
  }

  /** Makes the folders on the way. A text that starts with `#!` becomes executable. */
  write(files: Files): this {
    for (const [name, content] of Object.entries(files)) {
      mkdirSync(dirname(this.path(name)), { recursive: true });
      writeFileSync(this.path(name), content);
      if (typeof content === 'string' && content.startsWith('#!')) chmodSync(this.path(name), 0o755);
    }
    return this;
  }

  /** Writes config.yaml. Of several objects, the later ones win, key by top-level key. */
  config(...settings: object[]): this {
    return this.write({ 'config.yaml': stringify(Object.assign({}, ...settings), { aliasDuplicateObjects: false }) });
  }

  mkdir(name: string): string {
    mkdirSync(this.path(name), { recursive: true });
    return this.path(name);
  }

  read(name: string): string {
    return readFileSync(this.path(name), 'utf8');
  }

  exists(name: string): boolean {
    return existsSync(this.path(name));
  }

  list(name = '.'): string[] {
    return readdirSync(this.path(name)).sort();
  }

  /** Runs the built command to its end. */
  acme(args: readonly string[], options?: RunOptions) {
    return this.start(args, options).exited;
  }

  /** Starts the built command, for a test that signals it or acts while it runs. */
  start(args: readonly string[], options?: RunOptions) {
    return start(process.execPath, [LAUNCHER, ...args], this.#inside(options));
  }

  /** Runs any other program here. */
  run(command: string, args: readonly string[], options?: RunOptions) {
    return start(command, args, this.#inside(options)).exited;
  }

  /** Writes a shell hook that records its arguments and then runs `script`. */
  tracingHook(script = '', name = 'hook.sh') {
    const trace = `${name}.trace`;
    // The count comes first and NUL separates, so that empty and multi-line arguments survive.
    this.write({ [name]: `#!/bin/sh\nprintf '%s\\000' "$#" "$@" >> '${this.path(trace)}'\n${script}\n`, [trace]: '' });
    const calls = (event?: string): string[][] => {
      const fields = this.read(trace).split('\0').slice(0, -1);
      const all: string[][] = [];
      while (fields.length > 0) all.push(fields.splice(0, Number(fields.shift())));
      return all.filter(([first]) => event === undefined || first === event);
    };
    return {
      path: this.path(name),
      /** Every call's arguments, the event first; or those of one event only. */
      calls,
      events: () => calls().map(([event]) => event),
      clear: () => void this.write({ [trace]: '' }),
    };
  }

  /** What openssl makes of certs/<alias>; compare it with `validFor(...names)`. */
  judge(alias: string, rootFile: string) {
    return judge(this.path('certs', alias), rootFile);
  }

  serial(alias: string): Promise<string> {
    return serialOf(this.path('certs', alias, 'cert.pem'));
  }

  #inside(options: RunOptions = {}): RunOptions {
    return { cwd: this.folder, ...options, env: { HOME: this.folder, ...options.env } };
  }
}

export function workspace(files: Files = {}): Workspace {
  return new Workspace().write(files);
}
