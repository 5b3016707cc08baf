import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { AcmeError, explain, invalidInput } from '../../base/errors.ts';
import { isWildcard } from '../../pki/names.ts';
import { print, write } from '../streams.ts';
import { type Answers, checkDomains, duckDnsLine } from './answers.ts';

/** Asks until `read` accepts the answer. */
async function ask(question: string, read: (answer: string) => string = String, isSecret = false): Promise<string> {
  for (;;) {
    // Readline echoes through its output, so a secret is typed into one that goes nowhere.
    const output = isSecret ? new Writable({ write: (_chunk, _encoding, done) => done() }) : process.stdout;
    const lines = createInterface({ input: process.stdin, output, terminal: true });
    const closed = new Promise<undefined>((resolve) => lines.once('close', () => resolve(undefined)));
    if (isSecret) write(1, question);
    const answer = await Promise.race([lines.question(question).catch(() => undefined), closed]);
    lines.close();
    if (isSecret || answer === undefined) write(1, '\n');
    if (answer === undefined) throw new AcmeError('aborted', 'interrupted; nothing was written');
    try {
      return read(answer.trim());
    } catch (error) {
      print(explain(error));
    }
  }
}

export function askForToken(): Promise<string> {
  return ask('Your token, from the top of duckdns.org (it is not shown): ', String, true);
}

export async function askAll(knownToken: string | undefined): Promise<Answers> {
  let isDuckDns = false;
  const domains = await ask('Your DuckDNS subdomain, or the names of your certificate: ', (answer) => {
    isDuckDns = /^[^.\s]+(\.duckdns\.org\.?)?$/i.test(answer);
    if (isDuckDns) return duckDnsLine(answer);
    if (!checkDomains(answer, 'that').some(isWildcard)) return answer;
    throw invalidInput('a wildcard needs a DNS provider', 'Start without it, and see docs/challenges.md.');
  });
  const settings: Answers['settings'] = {};
  const token = isDuckDns ? knownToken || (await askForToken()) : undefined;
  if (!isDuckDns) {
    const root = await ask("Your web server's root folder, or nothing to answer on port 80 ourselves: ");
    if (root) settings.wellknown = `${root.replace(/\/+(\.well-known.*)?$/, '')}/.well-known/acme-challenge`;
    else settings.listen = ':80';
  }
  const reload = await ask('The command that makes your services load a new certificate, if any: ');
  return { domains, token, settings: reload ? { ...settings, reload } : settings };
}
