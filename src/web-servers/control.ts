// Talks to an installed web server through its own program, or through systemd where that runs it.
import { execFile } from 'node:child_process';
import { constants, existsSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { AcmeError, invalidInput } from '../base/errors.ts';
import { isRefused } from '../base/fs/disk.ts';
import { MINUTE } from '../base/time.ts';
import { quote } from '../hooks/shell.ts';
import { ConfigFiles } from './config-files.ts';
import { WEB_SERVERS } from './list.ts';
import type { Installation, ServerConfig, WebServer } from './web-server.ts';

/** Apart from every site's own files, so that a deployment of the site does not delete it. */
export const CHALLENGE_FOLDER = '/var/www/acme-challenge';

/** An ordinary user's PATH lacks them. */
const SYSTEM_FOLDERS = ['/usr/local/sbin', '/usr/sbin', '/sbin'];

export class ServerControl {
  readonly server: WebServer;
  readonly #program: string;
  readonly #installation: Installation;
  readonly #unit: string | undefined;

  private constructor(server: WebServer, program: string, installation: Installation, unit: string | undefined) {
    this.server = server;
    this.#program = program;
    this.#installation = installation;
    this.#unit = unit;
  }

  static async find(name: string): Promise<ServerControl> {
    const server = await WEB_SERVERS[name]?.();
    if (!server) throw invalidInput(`"${name}" is no web server that we know`);
    const program = server.programs.map(findProgram).find(Boolean);
    if (!program) {
      throw new AcmeError(
        'system',
        `${server.title} is not installed here: there is no program "${server.programs[0]}"`,
        {
          hint: 'One in a container has to be set up by hand; see docs/recipes.md.',
        },
      );
    }
    const installation = await server.locate(async (...args) => (await run(program, args)).output);
    return new ServerControl(server, program, installation, await activeUnit(server.units));
  }

  get mainFile(): string {
    return this.#installation.mainFile;
  }

  /** For the `reload` setting, so it has to work with cron's PATH. */
  get reloadCommand(): string {
    const words = this.#unit ? ['systemctl', 'reload', this.#unit] : [this.#program, ...this.server.reloadArguments];
    return words.map(quote).join(' ');
  }

  read(): ServerConfig {
    const files = new ConfigFiles();
    const sites = this.#installation.readSites(files);
    return { server: this.server, sites, files: files.all };
  }

  /** The server's complaint, if it refuses its configuration. */
  async test(): Promise<string | undefined> {
    const { isOk, output } = await run(this.#program, ['-t']);
    return isOk ? undefined : summarize(output);
  }

  /** Success means only that the server was told. `orStart` is for an Apache that a bad reload has ended. */
  async reload({ orStart = false } = {}): Promise<void> {
    const { isOk, output } = await (this.#unit
      ? run('systemctl', [orStart ? 'reload-or-restart' : 'reload', this.#unit])
      : run(this.#program, this.server.reloadArguments));
    if (!isOk) throw new AcmeError('system', `"${this.reloadCommand}" failed: ${summarize(output)}`);
  }
}

export function hasSystemd(): boolean {
  return existsSync('/run/systemd/system');
}

export function findProgram(name: string): string | undefined {
  return [...(process.env.PATH?.split(delimiter).filter(isAbsolute) ?? []), ...SYSTEM_FOLDERS]
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path) && !isRefused(path, constants.X_OK));
}

export function run(program: string, args: string[]): Promise<{ isOk: boolean; output: string }> {
  return new Promise((resolve) => {
    const options = { timeout: 2 * MINUTE, maxBuffer: 64 << 20, env: { ...process.env, LC_ALL: 'C' } };
    const child = execFile(program, args, options, (error, stdout, stderr) =>
      resolve({ isOk: !error, output: stdout + stderr || (error?.message ?? '') }),
    );
    child.stdin?.end();
  });
}

async function activeUnit(units: readonly string[]): Promise<string | undefined> {
  for (const unit of hasSystemd() ? units : []) {
    if ((await run('systemctl', ['is-active', '--quiet', unit])).isOk) return unit;
  }
  return undefined;
}

/** Without the warnings and the closing words that every run prints. */
function summarize(output: string): string {
  const lines = output.trim().split('\n');
  const telling = lines.filter(
    (line) => !/\[warn\]|AH00558|test failed$|syntax is ok$|^Action '|error log may have/.test(line),
  );
  return (telling.length > 0 ? telling : lines).slice(-4).join(' ');
}
