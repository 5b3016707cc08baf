import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { invalidInput } from '../../base/errors.ts';
import { locate } from '../../config/locate.ts';
import { quote } from '../../hooks/shell.ts';
import { findTrees } from '../../import/find.ts';
import { type Answers, duckDnsToken, needsDnsProvider } from '../init/answers.ts';
import { type Places, placesFor, writeSetUp } from '../init/files.ts';
import { answersFromFlags, settingsFromFlags } from '../init/flags.ts';
import { askAll, askForReload, askForToken } from '../init/questions.ts';
import { cronLine, systemdUnits } from '../init/schedules.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const given = invocation.value('--config');
  const hasNames = invocation.has('--duckdns') || invocation.has('--domain');
  const schedule = invocation.has('--systemd') ? systemdUnits : invocation.has('--cron') ? cronLine : undefined;
  if (schedule && !hasNames) {
    const file = existingConfig(given);
    if (!given && dirname(file) !== process.cwd()) {
      invocation.context.log.warn(
        `there is no config in this folder, so this schedules ${file}; --config names another`,
      );
    }
    print(schedule(file));
    return 0;
  }

  const places = placesFor(given ?? 'config.yaml');
  const isInteractive = process.stdin.isTTY && process.stdout.isTTY;
  offerImport(given);
  if (!hasNames && !isInteractive) {
    throw invalidInput(
      'there is no terminal to ask questions on',
      'Use --duckdns SUBDOMAIN, or --domain NAMES with --wellknown FOLDER or --listen :80.',
    );
  }
  const settings = settingsFromFlags(invocation);
  const findToken = async (): Promise<string> => {
    if (existsSync(places.token)) return '';
    return duckDnsToken(process.env.DUCKDNS_TOKEN ?? '', 'DUCKDNS_TOKEN') || (isInteractive ? askForToken() : '');
  };
  let answers = await (hasNames ? answersFromFlags(invocation, settings, findToken) : askAll(settings, findToken));
  if (isInteractive && !invocation.has('--reload') && !settings.hook) answers = await askForReload(answers);
  const lacksToken = answers.token === '' && !existsSync(places.token);
  writeSetUp(places, answers);

  if (lacksToken) print(`\nPut your token, from the top of duckdns.org, into ${places.token}`);
  printNextSteps(given ? `acme --config ${quote(places.config)}` : 'acme', places, answers, schedule?.(places.config));
  return 0;
}

function offerImport(given: string | undefined): void {
  for (const { client, folder } of findTrees(process.env)) {
    const command = ['acme', 'import', client, folder, ...(given ? ['--config', given] : [])].map(quote).join(' ');
    print(`${client} has certificates in ${folder}. To take them over with no new order, run this in place of init:
    ${command}\n`);
  }
}

function existingConfig(given: string | undefined): string {
  const { file } = locate({ file: given, env: process.env, cwd: process.cwd(), program: process.argv[1] ?? '' });
  if (file && existsSync(file)) return file;
  throw invalidInput(
    file ? `${file} does not exist` : 'there is no config file to schedule',
    'Run "acme init" first, or name one with --config.',
  );
}

function printNextSteps(acme: string, places: Places, answers: Answers, schedule: string | undefined): void {
  if (needsDnsProvider(answers))
    print(`\nSet dns.provider and its settings in ${places.config}; see docs/dns-providers.md.`);
  if (!answers.settings.reload && !answers.settings.hook) {
    print(`\nNo reload is set, so your services will keep the old certificate after a renewal. Add a line such as
"reload: systemctl reload nginx" to ${places.config}, and try it with "acme deploy".`);
  }
  print(`\nNext:\n  ${acme} register --accept-terms\n  ${acme} check\n  ${acme} renew`);
  print(schedule ? `\n${schedule}` : `  ${acme} init --cron    # prints the line for "crontab -e"`);
}
