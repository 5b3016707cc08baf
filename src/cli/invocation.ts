import type { Context } from '../base/context.ts';
import { invalidInput } from '../base/errors.ts';
import { allOf, type Loaded, type Need, readConfiguration } from '../config/load.ts';
import { reportUnstarted } from '../renewal/renew.ts';
import { Run } from '../renewal/run.ts';
import type { Configuration, Settings } from '../renewal/settings.ts';
import type { Parsed } from './parser.ts';

/** One call of one command. */
export class Invocation {
  readonly parsed: Parsed;
  readonly context: Context;

  constructor(parsed: Parsed, context: Context) {
    this.parsed = parsed;
    this.context = context;
  }

  has(flag: string): boolean {
    return this.parsed.flags.has(flag);
  }

  value(flag: string): string | undefined {
    return this.parsed.flags.get(flag)?.at(-1);
  }

  /** Reads the settings, takes on their user and umask, and leaves what is wrong with them to the caller. */
  async read(need: Need): Promise<Loaded> {
    const loaded = await readConfiguration({
      need,
      file: this.value('--config'),
      flags: this.parsed.settings,
      env: process.env,
      cwd: process.cwd(),
      program: process.argv[1] ?? '',
      dropPrivileges,
    });
    const { config } = loaded;
    config.umask = config.settings.umask;
    process.umask(config.umask);
    this.context.log = this.context.log.masking(config.secrets);
    return loaded;
  }

  async load(need: Need): Promise<Configuration> {
    return this.#accept(await this.read(need));
  }

  /** For a run that nobody watches: a token that cron cannot see would otherwise go unnoticed until the expiry. */
  async loadUnattended(): Promise<Configuration> {
    const loaded = await this.read('renewal');
    const { config, errors } = loaded;
    if (errors.length > 0) await reportUnstarted(config, allOf(errors), this.context);
    return this.#accept(loaded);
  }

  #accept({ config, errors }: Loaded): Configuration {
    if (errors.length > 0) throw allOf(errors);
    for (const warning of config.warnings) this.context.log.warn(warning);
    return config;
  }

  /** The aliases of --only, each of which must exist. */
  only({ certificates, rejected }: Configuration): string[] | undefined {
    const aliases = this.parsed.flags.get('--only')?.flatMap((text) => text.toLowerCase().split(','));
    const known = [...certificates, ...rejected].map(({ alias }) => alias);
    const unknown = aliases?.find((alias) => !known.includes(alias));
    if (unknown === undefined) return aliases;
    throw invalidInput(
      `--only: no certificate has the alias "${unknown}"`,
      `There are: ${known.slice(0, 20).join(', ')}.`,
    );
  }

  /** The configuration with just the certificates of --only. */
  narrow(config: Configuration): Configuration {
    const only = this.only(config);
    const isChosen = ({ alias }: { alias: string }): boolean => !only || only.includes(alias);
    return {
      ...config,
      certificates: config.certificates.filter(isChosen),
      rejected: config.rejected.filter(isChosen),
    };
  }

  /** Does a command's work under the lock. As under dehydrated, the hooks hear of a failure. */
  async work(config: Configuration, command: string, task: (run: Run) => Promise<unknown>): Promise<number> {
    const run = new Run(config, { command }, this.context);
    await run.locked(async () => {
      try {
        await task(run);
      } catch (error) {
        await run.announceRefusal(error);
        await run.announceExit(run.describe(error));
        throw error;
      }
    });
    return 0;
  }
}

async function dropPrivileges({ user, group }: Settings): Promise<NodeJS.ProcessEnv> {
  return user || group ? (await import('./privileges.ts')).becomeUser(user, group) : {};
}
