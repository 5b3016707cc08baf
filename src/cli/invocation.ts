import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Context, uninterruptible } from '../base/context.ts';
import { attempt, explain, invalidInput, toAcmeError } from '../base/errors.ts';
import { aliasMeantBy } from '../config/domains/domains-txt.ts';
import { allOf, type Loaded, type LoadOptions, type Need, readConfiguration } from '../config/load.ts';
import { isDehydrated, scriptOf } from '../config/locate.ts';
import type { SettingName } from '../config/table.ts';
import { normalizeName } from '../pki/names.ts';
import { endUnstarted, isInHookOf } from '../renewal/report/end-run.ts';
import { choose } from '../renewal/run/batch.ts';
import { Services } from '../renewal/services.ts';
import type { Configuration, Settings } from '../renewal/settings.ts';
import { listedAliases } from '../renewal/settings.ts';
import { accountFolder } from '../store/layout.ts';
import { adoptLegacyAccount, LEGACY_KEY } from '../store/legacy-account.ts';
import type { Parsed } from './parser.ts';
import { dehydratedCommand } from './spellings.ts';
import { isTerminal } from './streams.ts';

/** What an action of `account` uses although the account exists. */
const ACCOUNT_SETTINGS: Record<string, SettingName[]> = {
  update: ['contact'],
  rollover: ['accountKeyAlgo', 'accountKeySize'],
};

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
  async read(
    need: Need,
    options: Pick<LoadOptions, 'flags' | 'addedLine' | 'sourceFiles' | 'file'> = {},
  ): Promise<Loaded> {
    const loaded = await this.#read({ need, ...options });
    if (loaded.isPartial) throw allOf(loaded.errors);
    return loaded;
  }

  async load(need: Need): Promise<Configuration> {
    return this.accept(await this.read(need));
  }

  /** For a run that nobody watches: a token that cron cannot see would otherwise go unnoticed until the expiry. */
  async loadUnattended(sourceFiles?: LoadOptions['sourceFiles']): Promise<Configuration> {
    const loaded = await this.#read({ need: 'renewal', sourceFiles });
    const { config, errors } = loaded;
    try {
      if (errors.length === 0) this.only(config);
    } catch (error) {
      errors.push(toAcmeError(error));
    }
    // The failure belongs to the job that these aliases make, or that job's next good run would not clear it.
    const [words, known] = [this.parsed.flags.get('--only')?.flatMap((text) => text.split(',')), listedAliases(config)];
    const only = words?.map((word) => aliasMeantBy(word, [...known, attempt(() => normalizeName(word)) ?? '']));
    if (errors.length > 0) await endUnstarted(config, allOf(errors), this.context, only);
    return this.accept(loaded);
  }

  /** Throws the errors, or shows the warnings. */
  accept({ config, errors }: Loaded): Configuration {
    if (errors.length > 0) throw allOf(errors);
    for (const warning of config.warnings) this.context.log.warn(warning);
    return config;
  }

  async #read(options: Pick<LoadOptions, 'need' | 'flags' | 'addedLine' | 'sourceFiles' | 'file'>): Promise<Loaded> {
    const { command, argument, settings: flags } = this.parsed;
    const loaded = await readConfiguration({
      file: this.value('--config'),
      flags,
      env: process.env,
      cwd: process.cwd(),
      program: process.argv[1] ?? '',
      command: dehydratedCommand(this.parsed),
      force: this.has('--force'),
      uses: command.name === 'account' ? ACCOUNT_SETTINGS[argument ?? ''] : undefined,
      dropPrivileges,
      ...options,
    });
    const { config } = loaded;
    config.umask = config.settings.umask;
    process.umask(config.umask);
    this.context.log = this.context.log.masking(config.secrets);
    if (!options.file) this.#sayWhichConfig(loaded);
    if (loaded.isShell && loaded.errors.length === 0 && !command.onlyReads && !this.has('--dry-run')) {
      await this.#adoptLegacyAccount(loaded);
    }
    return loaded;
  }

  /** Whoever is in the wrong folder would otherwise work on another set-up, or begin a new one, and not know. */
  #sayWhichConfig({ config: { file, settings }, isShell, errors }: Loaded): void {
    if (this.has('--config') || process.env.ACME_CONFIG) return;
    const { log } = this.context;
    if (file === undefined) {
      if (!settings.domains) log.info(`no config file was found, so using the defaults, and ${settings.accountsDir}`);
    } else if (dirname(file) !== process.cwd()) {
      // There it would go to standard error, which cron mails.
      const isExpected = !isShell || isDehydrated(scriptOf(process.argv[1] ?? ''));
      if (isExpected && this.parsed.command.printsResult && !isTerminal(2)) return;
      log.info(`using the config ${file}${errors.length > 0 ? '; for another, go to its folder or give -f FILE' : ''}`);
    }
  }

  async #adoptLegacyAccount({ config: { settings, ca } }: Loaded): Promise<void> {
    const { baseDir, accountsDir, account, oldCa } = settings;
    const folderOf = (url: string): string => accountFolder(accountsDir, url, account);
    if (oldCa && existsSync(folderOf(oldCa))) return;
    // The run goes on, and ends where a failure is reported if it then has no account.
    try {
      const key = await adoptLegacyAccount(baseDir, folderOf(ca.directoryUrl));
      if (key) this.context.log.info(`moved ${LEGACY_KEY} to ${key}`);
    } catch (error) {
      this.context.log.warn(`cannot move ${LEGACY_KEY} into ${accountsDir}: ${explain(error)}`);
    }
  }

  /** The aliases of --only. */
  only(config: Configuration): string[] | undefined {
    return this.aliases(config, this.parsed.flags.get('--only') ?? [], '--only: ');
  }

  /** Each of these must be a certificate's alias. Undefined if there are none. */
  aliases(config: Configuration, words: readonly string[], where = ''): string[] | undefined {
    const known = listedAliases(config);
    const aliases = words.flatMap((text) => text.split(',')).map((word) => aliasMeantBy(word, known));
    const unknown = aliases.find((alias) => !known.includes(alias));
    if (unknown === undefined) return aliases.length > 0 ? aliases : undefined;
    throw invalidInput(
      `${where}no certificate has the alias "${unknown}"`,
      `There are: ${known.slice(0, 20).join(', ')}.`,
    );
  }

  /** The configuration with just the certificates of --only. */
  narrow(config: Configuration): Configuration {
    return choose(config, this.only(config));
  }

  /** Does a command's work under the lock. As under dehydrated, the hooks hear of a failure. */
  async work(config: Configuration, command: string, task: (services: Services) => Promise<unknown>): Promise<number> {
    const services = new Services(config, { command }, this.context);
    const { store, context } = services;
    try {
      await store.lock(context, () => task(services));
      return 0;
    } catch (error) {
      await services.hooks().announceRefusal(error, context);
      if (!isInHookOf(config))
        await services.hooks().announce('exit', { error: context.log.describe(error) }, uninterruptible(context));
      throw error;
    } finally {
      await services.close();
    }
  }
}

async function dropPrivileges({ user, group }: Settings): Promise<NodeJS.ProcessEnv> {
  return user || group ? (await import('./privileges.ts')).becomeUser(user, group) : {};
}
