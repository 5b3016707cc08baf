// What `init` learns from a web server: the names, and the settings that suit it.
import { AcmeError, invalidInput } from '../../base/errors.ts';
import { hasProcessNamed } from '../../base/processes.ts';
import { parseLine } from '../../config/domains/domains-txt.ts';
import { formatAddress } from '../../net/address.ts';
import { isRunning, mayEdit } from '../../web-servers/apply.ts';
import { findSites } from '../../web-servers/assign.ts';
import { CHALLENGE_FOLDER, ServerControl } from '../../web-servers/control.ts';
import { WEB_SERVERS } from '../../web-servers/list.ts';
import { addressOf, proposeCertificates } from '../../web-servers/names.ts';
import { secureListen } from '../../web-servers/visitor.ts';
import type { Invocation } from '../invocation.ts';
import { confirm } from '../prompt.ts';
import type { Answers, Written } from './answers.ts';

export function serverFlags(invocation: Invocation): string[] {
  return Object.keys(WEB_SERVERS).filter((name) => invocation.has(`--${name}`));
}

/** With `mayOffer`, one that runs here is offered although no flag names it, since it has the port that we would need. */
export async function chooseServer(invocation: Invocation, mayOffer: boolean): Promise<ServerControl | undefined> {
  const [name, second] = serverFlags(invocation);
  if (second) throw invalidInput(`--${name} and --${second} do not go together`, 'Name the one that has port 80.');
  if (name) {
    const control = await ServerControl.find(name);
    if (mayEdit(control) || !invocation.has('--now')) return control;
    throw new AcmeError('system', `this user may not change ${control.server.title}'s files, so nothing was written`, {
      hint: 'Run this with sudo.',
    });
  }
  const isDecided = ['--listen', '--wellknown', '--reload', '--hook'].some((flag) => invocation.has(flag));
  for (const candidate of mayOffer && !isDecided ? Object.keys(WEB_SERVERS) : []) {
    const control = await runningServer(candidate).catch(() => undefined);
    if (control && (await confirm(`${control.server.title} runs here. Set up HTTPS in it?`, true))) return control;
  }
  return undefined;
}

/** A config with `listen: ":80"` could not work beside a running server, and the user would have to mend it by hand. */
export async function refuseTakenPort(): Promise<void> {
  for (const name of Object.keys(WEB_SERVERS)) {
    const control = await runningServer(name).catch(() => undefined);
    if (!control?.read().sites.some(({ listens }) => listens.some(({ port }) => port === 80))) continue;
    const { title } = control.server;
    throw new AcmeError('system', `${title} runs here and has port 80, so nothing was written`, {
      hint: `Add --${name} to set up HTTPS in it. To leave its files alone, add --wellknown ROOT/.well-known/acme-challenge, with your site's root folder.`,
    });
  }
}

async function runningServer(name: string): Promise<ServerControl | undefined> {
  const server = await WEB_SERVERS[name]?.();
  // Finding a server runs its programs, which is wasted on one that is only installed.
  if (!server || !hasProcessNamed([...server.programs, ...server.units])) return undefined;
  const control = await ServerControl.find(name);
  return mayEdit(control) && (await isRunning(control)) ? control : undefined;
}

/** As for --domain: ";" begins another certificate. Empty if no site has a public name. */
export function namesIn(control: ServerControl): string {
  return proposeCertificates(control.read().sites)
    .map((names) => names.join(' '))
    .join('; ');
}

/** Those that flags give win. */
export function serverSettings(control: ServerControl, flagged: Written): Written {
  const isByFile = (flagged.challenge ?? 'http-01') === 'http-01' && !flagged.listen;
  return { ...(isByFile && { wellknown: CHALLENGE_FOLDER }), reload: control.reloadCommand, ...flagged };
}

/** `served_at` is each certificate's own, or one that is added later for a mail server would be looked for on port 443. */
export function withServedAt(answers: Answers, control: ServerControl): Answers {
  const { sites } = control.read();
  const listed = answers.domains.split('\n').map((line) => parseLine(line, 'the names'));
  const sections = listed.flatMap(({ alias, names }) => {
    // A look asks for the first name, so that is the one that has to be served.
    const endpoints = findSites(control.server, sites, names, listed.length === 1).get(names[0] ?? '')?.tls ?? [];
    const places = endpoints.map(secureListen).map((listen) => {
      const host = addressOf(listen, sites);
      return host === '127.0.0.1' || host === '::1' ? listen.port : formatAddress({ host, port: listen.port });
    });
    return places.length > 0 ? [[alias, { served_at: [...new Set(places)] }] as const] : [];
  });
  return sections.length > 0 ? { ...answers, certificates: Object.fromEntries(sections) } : answers;
}
