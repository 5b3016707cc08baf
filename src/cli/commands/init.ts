import { constants, existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { AcmeError, codeOf, invalidInput } from '../../base/errors.ts';
import { isRefused } from '../../base/fs/disk.ts';
import { locate } from '../../config/locate.ts';
import { quote } from '../../hooks/shell.ts';
import { findTrees } from '../../import/find.ts';
import { type Answers, needsDnsProvider } from '../init/answers.ts';
import { fillToken, type Places, placesFor, refuseExisting, refuseOtherAnswers, writeSetUp } from '../init/files.ts';
import { flaggedAnswers, hasNames } from '../init/flags.ts';
import { jobFor } from '../init/job.ts';
import { finishSetUp } from '../init/now.ts';
import { findToken, gatherAnswers } from '../init/questions.ts';
import { cronLine, type Job, PACKAGE_CONFIG, systemdUnits } from '../init/schedules.ts';
import { chooseServer, serverFlags } from '../init/web-server.ts';
import type { Invocation } from '../invocation.ts';
import { canAsk } from '../prompt.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const given = invocation.value('--config');
  const isNow = invocation.has('--now');
  const schedule = invocation.has('--systemd') ? systemdUnits : invocation.has('--cron') ? cronLine : undefined;
  if (schedule && isNow) throw invalidInput('--now sets up the schedule itself', 'Leave out --cron and --systemd.');
  if (schedule && !hasNames(invocation) && serverFlags(invocation).length === 0) {
    const job = await jobFor(configToSchedule(given), invocation.context);
    warnOfSchedule(job, invocation);
    print(schedule(job));
    return 0;
  }
  if (!isNow && invocation.has('--redirect')) throw invalidInput('--redirect needs --now');

  const isSystemWide = isNow && process.getuid?.() === 0;
  const places = placesFor(
    given ?? ((isNow && process.env.ACME_CONFIG) || (isSystemWide ? PACKAGE_CONFIG : 'config.yaml')),
    invocation.parsed.settings.domainsTxt?.at(-1),
  );
  const isResumed = isNow && existsSync(places.config);
  if (!isResumed) {
    refuseExisting(places);
    offerImport(given);
  }
  const mayAsk = canAsk() && !invocation.has('--yes');
  const control = await chooseServer(invocation, mayAsk && isNow && !isResumed);
  if (!given) warnOfOtherConfig(places, invocation);

  if (isResumed) {
    refuseOtherAnswers(places, flaggedAnswers(invocation));
    print(`Going on with ${places.config}`);
    if (existsSync(places.token)) fillToken(places, await findToken(places, canAsk(), { replacesEmpty: true }));
    return finishSetUp(invocation, places, control);
  }
  const answers = await gatherAnswers(invocation, places, control, mayAsk).catch((error: unknown) => {
    throw codeOf(error) === 'aborted' ? new AcmeError('aborted', 'interrupted; nothing was written') : error;
  });
  const lacksToken = answers.token === '' && !existsSync(places.token);
  await writeSetUp(places, answers);
  if (lacksToken) print(`\nPut your token, from the top of duckdns.org, into ${places.token}`);
  printGaps(places, answers);
  if (isNow) return finishSetUp(invocation, places, control);

  const acme = given ? `acme --config ${quote(places.config)}` : 'acme';
  if (control) {
    const flags = `--${control.server.name} --accept-terms --now --config ${quote(places.config)}`;
    print(`\nNext, to get the certificate, serve it and keep it renewed:\n  sudo acme init ${flags}`);
  } else {
    print(`\nNext:\n  ${acme} register --accept-terms\n  ${acme} check\n  ${acme} renew`);
    if (!schedule) print(`  ${acme} init --cron    # prints the line for "crontab -e"`);
  }
  if (schedule) print(`\n${schedule(await jobFor(places.config, invocation.context))}`);
  return 0;
}

function offerImport(given: string | undefined): void {
  for (const { client, folder } of findTrees(process.env)) {
    const command = ['acme', 'import', client, folder, ...(given ? ['--config', given] : [])].map(quote).join(' ');
    print(`${client} has certificates in ${folder}. To take them over with no new order, run this in place of init:
    ${command}\n`);
  }
}

function findConfig(given?: string): string | undefined {
  return locate({ file: given, env: process.env, cwd: process.cwd(), program: process.argv[1] ?? '' }).file;
}

/** The one in /etc/acme hides dehydrated's from a cron line without --config, and one in this folder hides that. */
function warnOfOtherConfig({ config }: Places, { context }: Invocation): void {
  const other = findConfig();
  if (config !== PACKAGE_CONFIG || other === undefined || other === config) return;
  context.log.warn(
    `this sets up ${config}, and leaves ${other} alone. With two configs, give every acme command and cron line its --config.`,
  );
}

function configToSchedule(given: string | undefined): string {
  const file = findConfig(given);
  if (!file || !existsSync(file)) {
    throw invalidInput(
      file ? `${file} does not exist` : 'there is no config file to schedule',
      'Run "acme init" first, or name one with --config.',
    );
  }
  return file;
}

function warnOfSchedule({ configFile, certsDir, user }: Job, invocation: Invocation): void {
  const { log } = invocation.context;
  if (certsDir && existsSync(certsDir) && isRefused(certsDir, constants.W_OK)) {
    log.warn(
      `${user} cannot write to ${certsDir}, so every run of this schedule would fail. Set it up as that folder's owner; for root: (sudo crontab -l; sudo acme init --cron) | sudo crontab -`,
    );
  }
  if (!invocation.has('--config') && dirname(configFile) !== process.cwd())
    log.warn(`there is no config in this folder, so this schedules ${configFile}; --config names another`);
}

function printGaps({ config }: Places, answers: Answers): void {
  if (needsDnsProvider(answers)) print(`\nSet dns.provider and its settings in ${config}; see docs/dns-providers.md.`);
  if (answers.settings.reload || answers.settings.hook) return;
  print(`\nNo reload is set, so your services will keep the old certificate after a renewal. Add a line such as
"reload: systemctl reload nginx" to ${config}, and try it with "acme deploy".`);
}
