// Gathers what a first set-up needs: from flags, then from the web server, and what is still open from the user.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { AcmeError, invalidInput } from '../../base/errors.ts';
import { readText } from '../../base/fs/disk.ts';
import { path } from '../../config/types.ts';
import type { ServerControl } from '../../web-servers/control.ts';
import type { Invocation } from '../invocation.ts';
import { ask, canAsk } from '../prompt.ts';
import { print } from '../streams.ts';
import { type Answers, duckDnsAnswers, duckDnsLine, duckDnsToken, plainAnswers, type Written } from './answers.ts';
import type { Places } from './files.ts';
import { answersFromFlags, hasNames, settingsFromFlags } from './flags.ts';
import { namesIn, refuseTakenPort, serverSettings, withServedAt } from './web-server.ts';

/** Without `mayAsk`, only what has no default is asked, and only at a terminal. */
export async function gatherAnswers(
  invocation: Invocation,
  places: Places,
  control: ServerControl | undefined,
  mayAsk: boolean,
): Promise<Answers> {
  const proposal = control && !hasNames(invocation) ? namesIn(control) : '';
  if (!hasNames(invocation) && !proposal && !canAsk()) throw lackOfNames(control);
  const flagged = settingsFromFlags(invocation);
  const settings = control ? serverSettings(control, flagged) : flagged;

  let answers: Answers;
  if (proposal)
    print(`${control?.server.title}'s sites need these certificates:\n  ${proposal.replaceAll('; ', '\n  ')}`);
  if (hasNames(invocation)) answers = answersFromFlags(invocation, settings);
  else if (proposal && !mayAsk) answers = plainAnswers(proposal, settings, 'the names of the sites');
  else answers = await askForNames(settings, proposal);

  if (answers.token !== undefined) {
    answers.token = await findToken(places, canAsk());
    // DuckDNS proves a name by a record, so the folder would have no use.
    if (!flagged.wellknown) delete answers.settings.wellknown;
  }
  const listensByDefault = answers.settings.listen === ':80' && !flagged.listen;
  if (listensByDefault && !mayAsk && invocation.has('--now')) await refuseTakenPort();
  if (listensByDefault && mayAsk && !hasNames(invocation)) {
    const wellknown = await ask(
      "Your web server's root folder, or nothing to answer on port 80 ourselves: ",
      belowRoot,
    );
    if (wellknown) answers.settings = { ...flagged, wellknown };
  }
  if (mayAsk && !control && !invocation.has('--reload') && !settings.hook) {
    const reload = await ask('The command that makes your services load a new certificate, if any: ', String);
    if (reload) answers.settings = { ...answers.settings, reload };
  }
  return control ? withServedAt(answers, control) : answers;
}

/** Empty if its file has one, or the user has yet to supply it. */
export async function findToken(places: Places, mayAsk: boolean, { replacesEmpty = false } = {}): Promise<string> {
  const stored = readText(places.token);
  if (stored !== undefined && (stored.trim() || !replacesEmpty)) return '';
  const token = duckDnsToken(process.env.DUCKDNS_TOKEN ?? '', 'DUCKDNS_TOKEN');
  if (token || !mayAsk) return token;
  const question = 'Your token, from the top of duckdns.org (it is not shown): ';
  return ask(question, (text) => duckDnsToken(text, 'that'), { isSecret: true });
}

function lackOfNames(control: ServerControl | undefined): AcmeError {
  if (control) {
    const message = `no site of ${control.server.title} has a public name, so nothing was written`;
    return new AcmeError('system', message, {
      hint: 'See that your site has its name and is enabled (on Debian, linked into sites-enabled). Or add --domain NAMES or --duckdns SUBDOMAIN.',
    });
  }
  return invalidInput(
    'there is no terminal to ask questions on',
    'Use --nginx, --apache, --duckdns SUBDOMAIN, or --domain NAMES with --wellknown FOLDER or --listen :80.',
  );
}

function askForNames(settings: Written, proposal: string): Promise<Answers> {
  const question = proposal
    ? 'Press Enter for these, or give other names (";" begins another certificate): '
    : 'Your DuckDNS subdomain, or the names of your certificate: ';
  return ask(question, (answer): Answers => {
    // Whoever answers "y" to the list does not mean y.duckdns.org.
    if (proposal && /^(y|yes)?$/i.test(answer)) return plainAnswers(proposal, settings, 'the names of the sites');
    const isDuckDns = (proposal ? /^[^.:;\s]+\.duckdns\.org\.?$/i : /^[^.:;\s]+(\.duckdns\.org\.?)?$/i).test(answer);
    if (isDuckDns) return duckDnsAnswers(duckDnsLine(answer), settings, 'that answer');
    if (proposal && !/[.:]/.test(answer))
      throw invalidInput('Give whole names, such as example.org, or stop with Ctrl-C.');
    return plainAnswers(answer, settings, 'that answer');
  });
}

function belowRoot(answer: string): string | undefined {
  if (!answer) return undefined;
  const root = path.parse([answer.replace(/\/\.well-known(\/.*)?$/, '')], process.cwd());
  if (statSync(root, { throwIfNoEntry: false })?.isDirectory()) return join(root, '.well-known/acme-challenge');
  throw invalidInput(`there is no folder ${root}`, 'With nginx or Apache it is often /var/www/html.');
}
