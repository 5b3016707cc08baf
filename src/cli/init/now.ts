// `init --now`: from a written config to a served certificate and a schedule. Each step can be run again.
import { AcmeError, codeOf, messageOf, throwIfAborted } from '../../base/errors.ts';
import type { Flags } from '../../config/layer.ts';
import { checkSetup } from '../../diagnosis/check.ts';
import { Checklist } from '../../diagnosis/checklist.ts';
import { untrustedCa } from '../../diagnosis/outlook.ts';
import { Services } from '../../renewal/services.ts';
import type { Configuration } from '../../renewal/settings.ts';
import { reloadTime, withServerLock } from '../../web-servers/apply.ts';
import type { SiteCertificate } from '../../web-servers/assign.ts';
import { siteCertificates } from '../../web-servers/certificates.ts';
import type { ServerControl } from '../../web-servers/control.ts';
import { covers, proposeCertificates } from '../../web-servers/names.ts';
import { type Leftover, planEdit } from '../../web-servers/plan.ts';
import { run as register } from '../commands/register.ts';
import { run as renew } from '../commands/renew.ts';
import type { Invocation } from '../invocation.ts';
import { canAsk, confirm } from '../prompt.ts';
import { carryOut, printLeftovers, proposeEdit, requireConsent } from '../site-edits.ts';
import { painterFor, print } from '../streams.ts';
import type { Places } from './files.ts';
import { jobFor, subcommand } from './job.ts';
import { installSchedule } from './schedules.ts';

/** Resolves to the exit status. */
export function finishSetUp(
  invocation: Invocation,
  places: Places,
  control: ServerControl | undefined,
): Promise<number> {
  return new SetUp(invocation, places, control).run();
}

class SetUp {
  readonly #init: Invocation;
  readonly #places: Places;
  readonly #control: ServerControl | undefined;
  readonly #mayAsk: boolean;
  #redirect: boolean;
  #step = 'reading the settings';
  /** Steps that fell short without stopping the later ones, since the certificates that there are must be renewed. */
  readonly #unfinished: string[] = [];

  constructor(init: Invocation, places: Places, control: ServerControl | undefined) {
    this.#init = init;
    this.#places = places;
    this.#control = control;
    this.#mayAsk = canAsk() && !init.has('--yes');
    this.#redirect = init.has('--redirect');
  }

  async run(): Promise<number> {
    const { log } = this.#init.context;
    try {
      await this.#allSteps();
    } catch (error) {
      for (const line of log.describe(error).split('\n')) log.error(line);
      this.#unfinished.push(this.#step);
    }
    if (this.#unfinished.length === 0) return 0;
    const { config, domains } = this.#places;
    log.error(
      `stopped at: ${this.#unfinished.join('; ')}. Mend that, and run this again; it goes on from there. If a flag was wrong, correct ${config} or ${domains}, and leave that flag out.`,
    );
    return 1;
  }

  async #allSteps(): Promise<void> {
    this.#warnOfEnvironment();
    const config = await this.#command('renew').load('renewal');
    const control = this.#control;
    const missing = (): string[] =>
      this.#certificates(config).flatMap(({ alias, isIssued }) => (isIssued ? [] : alias));
    const total = this.#certificates(config).length;
    if (total === 0)
      throw config.rejected[0]?.error ?? new AcmeError('system', `${config.settings.domainsTxt} lists no certificate`);

    this.#begin('registering at the CA');
    await this.#register();
    if (control) {
      this.#begin(`preparing ${control.server.title}`);
      await this.#prepareServer(control, config, missing().length > 0);
    }
    if (missing().length > 0) {
      this.#begin('checking the set-up');
      await this.#check();
      this.#begin('getting the certificate');
      // The user has mended something since the last failure, so our back-off is lifted. The order budget still holds.
      const only = missing().length < total ? missing().flatMap((alias) => ['--only', alias]) : [];
      // No site has the certificate yet, so a look would only wait for it in vain.
      await renew(this.#command('renew', ['--force', ...only], control && { servedAt: ['none'] }));
      if (missing().length === total) throw new AcmeError('system', 'there is no certificate yet');
      if (missing().length > 0) this.#unfinished.push(`getting the certificate ${missing().join(', ')}`);
    }
    if (control) {
      this.#begin(`turning on HTTPS in ${control.server.title}`);
      await this.#turnOnTls(control, config).catch((error: unknown) => this.#goOnDespite(error));
    }
    this.#begin('scheduling the renewals');
    const job = await jobFor(this.#places.config, this.#init.context);
    await installSchedule(job, this.#init.context).catch((error: unknown) => this.#goOnDespite(error));
    if (this.#unfinished.length > 0) return;

    this.#begin('a first scheduled run');
    if ((await renew(this.#command('renew'))) !== 0)
      throw new AcmeError('system', 'it failed, and so would the scheduled ones');
    this.#conclude(config);
  }

  /** What works in this shell has to work in the scheduled runs too. */
  #warnOfEnvironment(): void {
    // The token is in its file by now.
    delete process.env.DUCKDNS_TOKEN;
    const names = Object.keys(process.env).filter((name) => name.startsWith('ACME_') && name !== 'ACME_CONFIG');
    if (names.length === 0) return;
    this.#init.context.log.warn(
      `scheduled runs will not see ${names.sort().join(', ')}; put these settings into ${this.#places.config}`,
    );
  }

  #begin(step: string): void {
    throwIfAborted(this.#init.context.signal);
    this.#step = step;
    if (this.#isChatty) print(painterFor(1)('bold', `\n${step.replace(/^./, (letter) => letter.toUpperCase())}`));
  }

  get #isChatty(): boolean {
    return !this.#init.has('--quiet') && this.#init.value('--log-format') !== 'json';
  }

  #goOnDespite(error: unknown): void {
    if (codeOf(error) === 'aborted') throw error;
    this.#init.context.log.error(this.#init.context.log.describe(error));
    this.#unfinished.push(this.#step);
  }

  #command(name: string, flags: string[] = [], settings: Flags = {}): Invocation {
    return subcommand([name, '--config', this.#places.config, ...flags], this.#init.context, settings);
  }

  #certificates({ certificates }: Configuration): SiteCertificate[] {
    return siteCertificates(
      certificates.filter(({ settings }) => settings.enabled),
      this.#init.context.clock.now(),
    );
  }

  /** Only the user accepts terms, by the flag or by an answer. --yes does not. */
  async #register(): Promise<void> {
    const accepted = (): Promise<number> => register(this.#command('register', ['--accept-terms']));
    try {
      await (this.#init.has('--accept-terms') ? accepted() : register(this.#command('register')));
    } catch (error) {
      if (codeOf(error) !== 'no-account' || !messageOf(error).includes('agreement to its terms')) throw error;
      if (!canAsk())
        throw new AcmeError('no-account', messageOf(error).trim(), { hint: 'To agree, add --accept-terms.' });
      print(messageOf(error).replace(/^./, (letter) => letter.toUpperCase()));
      if (!(await confirm('Do you agree to them?', false)))
        throw new AcmeError('no-account', 'the CA issues nothing without that');
      await accepted();
    }
  }

  /** Shows the whole edit, so that the user is asked once. Only its challenge path can go in before the certificate. */
  async #prepareServer(control: ServerControl, config: Configuration, needsChallenge: boolean): Promise<void> {
    const { context } = this.#init;
    await withServerLock(control, context, async () => {
      const server = control.read();
      const asIfIssued = this.#certificates(config).map((certificate) => ({ ...certificate, isIssued: true }));
      const options = { add: asIfIssued.map(({ alias }) => alias), redirect: this.#redirect };
      const { plan, redirect } = await proposeEdit(server, asIfIssued, options, this.#mayAsk);
      if (this.#mayAsk && plan.changes.length > 0) await requireConsent(control.server);
      this.#redirect = redirect;
      if (!this.#mayAsk && plan.changes.length > 0 && plan.redirectOffer.length > 0) {
        context.log.info(
          `HTTP is not redirected to HTTPS; "acme configure ${control.server.name} --redirect" adds that`,
        );
      }
      const unlisted = proposeCertificates(server.sites)
        .flat()
        .filter((name) => !asIfIssued.some(({ names }) => covers(names, name)));
      if (unlisted.length > 0)
        context.log.info(
          `no certificate is listed for ${unlisted.join(' ')}; for one, run "acme add NAMES", and then this again`,
        );
    });
    if (!needsChallenge) return;
    // The check says whether these stop the CA.
    const leftovers = await this.#edit(control, config);
    printLeftovers(
      control.server,
      leftovers.filter(({ purpose }) => purpose === 'challenge'),
      context,
    );
  }

  async #turnOnTls(control: ServerControl, config: Configuration): Promise<void> {
    const leftovers = await this.#edit(control, config, { showsWarnings: true });
    printLeftovers(control.server, leftovers, this.#init.context);
    if (leftovers.length > 0) this.#unfinished.push(this.#step);
  }

  #edit(control: ServerControl, config: Configuration, { showsWarnings = false } = {}): Promise<Leftover[]> {
    const { context } = this.#init;
    return withServerLock(control, context, () => {
      const server = control.read();
      const certificates = this.#certificates(config);
      const plan = planEdit(server, certificates, {
        add: certificates.map(({ alias }) => alias),
        redirect: this.#redirect,
      });
      if (showsWarnings) for (const warning of plan.warnings) context.log.warn(warning);
      return carryOut(control, server, plan, reloadTime(config.certificates), context);
    });
  }

  /** The check looks from inside, and a router that hides the port from there makes it fail where the CA would not. */
  async #check(): Promise<void> {
    const invocation = this.#command('check');
    const loaded = await invocation.read('renewal');
    const services = new Services(loaded.config, { command: 'check' }, invocation.context);
    const list = new Checklist(services.context);
    await checkSetup(loaded, services, list, Number(this.#init.value('--http-port') ?? 80)).finally(() =>
      services.close(),
    );
    if (list.problems === 0 || this.#init.has('--force')) return;
    if (this.#mayAsk && (await confirm('The check has found a problem. Ask the CA all the same?', false))) return;
    const hint = `The names are in ${loaded.config.settings.domainsTxt}. If the check is mistaken, --force goes on.`;
    throw new AcmeError('system', 'the CA was not asked, since the check has found a problem', { hint });
  }

  #conclude(config: Configuration): void {
    const untrusted = untrustedCa(config.certificates);
    if (untrusted) this.#init.context.log.warn(untrusted);
    if (!this.#isChatty) return;
    print(painterFor(1)('green', `\nDone. These renew themselves, with the settings in ${this.#places.config}:`));
    for (const { names, pair } of this.#certificates(config))
      print(`  ${names.join(' ')}\n    ${pair.fullchain}\n    ${pair.key}`);
    if (config.settings.notifyUrl === undefined)
      print('To hear of a renewal that fails, set notify_url there; see docs/monitoring.md.');
  }
}
