import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { explain, invalidInput } from '../../base/errors.ts';
import { printable } from '../../base/text.ts';
import { formatDate, plural } from '../../base/time.ts';
import { SETTING_NAMES, type SettingName, TABLE } from '../../config/table.ts';
import { quote } from '../../hooks/shell.ts';
import { readTree as readAcmeSh } from '../../import/acme-sh/tree.ts';
import { readTree as readCertbot } from '../../import/certbot/tree.ts';
import { refuseIfTaken, writeImport } from '../../import/destination.ts';
import { type Client, usualFolder } from '../../import/find.ts';
import type { ConfigValues, OldTree } from '../../import/model.ts';
import { type Plan, planImport } from '../../import/plan.ts';
import { settingsFromFlags } from '../init/flags.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

/** The flags that are written into the config. Others would contradict what the old tree says. */
const ADDITIONS: SettingName[] = ['acceptTerms', 'caBundle', 'contact', 'ipVersion'];

export async function run(invocation: Invocation): Promise<number> {
  const { context, parsed } = invocation;
  const [word, given] = parsed.arguments;
  const client: Client = word === 'certbot' ? 'certbot' : 'acme.sh';
  const folder = resolve(given ?? usualFolder(client, process.env));
  const configFile = resolve(invocation.value('--config') ?? 'config.yaml');
  const additions = additionsFrom(invocation);
  refuseIfTaken(configFile);

  const tree = readTree(client, folder);
  const plan = await planImport(tree, additions);
  for (const { name, error } of plan.skipped) context.log.about(name).error(`not imported: ${explain(error)}`);
  if (plan.certificates.length === 0) throw invalidInput('no certificate could be imported, and nothing was written');

  const destination = { configFile, forbidden: tree.folders, origin: `${client} (${folder})` };
  const written = await writeImport(plan, destination, process.env, context);
  const acme = invocation.has('--config') ? `acme --config ${quote(configFile)}` : 'acme';
  print(
    [...outcome(plan, written), ...toDo(client, tree, plan), ...nextSteps(client, tree, plan, acme)]
      .map(printable)
      .join('\n'),
  );
  return plan.skipped.length > 0 ? 1 : 0;
}

function additionsFrom(invocation: Invocation): ConfigValues {
  const other = SETTING_NAMES.find((name) => invocation.parsed.settings[name] && !ADDITIONS.includes(name));
  if (other) throw invalidInput(`import takes no flag for ${TABLE[other].key}`, 'Set it in the config afterwards.');
  return settingsFromFlags(invocation);
}

function readTree(client: Client, folder: string): OldTree {
  const hint = `Name its folder: acme import ${client} FOLDER`;
  if (!existsSync(folder)) throw invalidInput(`${folder} does not exist`, hint);
  const tree = (client === 'certbot' ? readCertbot : readAcmeSh)(folder, process.env);
  if (tree.certificates.length > 0) return tree;
  throw invalidInput(`${client} has no certificates in ${tree.folders.at(-1)}`, hint);
}

function outcome({ certificates, accounts }: Plan, written: readonly string[]): string[] {
  return [
    `Imported ${plural(certificates.length, 'certificate')} and ${plural(accounts.length, 'account')}:`,
    ...certificates.map(({ alias, set: { facts } }) => `  ${alias}, valid until ${formatDate(facts.notAfter)}`),
    ...written.map((path) => `Wrote ${path}`),
  ];
}

function toDo(client: Client, tree: OldTree, { certificates, skipped }: Plan): string[] {
  const todos = [
    ...skipped.map(
      ({ name }) =>
        `${name}: was not imported. Get a new one with "acme add"; or repair it with ${client}, delete the config and domains.txt, and import again.`,
    ),
    ...certificates.flatMap(({ alias, todos }) => todos.map((todo) => `${alias}: ${todo}`)),
    ...tree.todos,
  ];
  return todos.length > 0 ? ['', 'To do:', ...todos.map((todo) => `  ${todo}`)] : [];
}

function nextSteps(client: Client, { stopCommands, folders }: OldTree, { certificates }: Plan, acme: string): string[] {
  const configure = ['nginx', 'apache'].flatMap((server) => {
    const aliases = certificates.filter(({ webServer }) => webServer === server).map(({ alias }) => alias);
    const why = `${client} edited ${server} for each renewal; these cannot renew until this has run once`;
    return aliases.length > 0 ? `  ${acme} configure ${server} ${aliases.join(' ')}    # ${why}` : [];
  });
  return [
    '',
    'Next:',
    ...configure,
    `  ${acme} check`,
    `  ${acme} renew`,
    `  ${acme} init --cron    # prints the line for "crontab -e"`,
    '',
    `Then stop ${client} from renewing:`,
    ...stopCommands.map((line) => `  ${line}`),
    '',
    `Keep ${folders.at(-1)}: each renewal replaces the certificate and key that are live there.`,
    'The earlier ones stay in certs/, beside the config.',
  ];
}
