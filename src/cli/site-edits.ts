// Shows an edit of a web server's files, asks for it, and says what came of it. `configure` and `init --now` share this.
import { constants } from 'node:fs';
import { structuredPatch } from 'diff';
import type { Context } from '../base/context.ts';
import { AcmeError, attempt } from '../base/errors.ts';
import { isRefused } from '../base/fs/disk.ts';
import { printable } from '../base/text.ts';
import { applyPlan, stillToDo } from '../web-servers/apply.ts';
import type { SiteCertificate } from '../web-servers/assign.ts';
import { fromBytes, placeOf } from '../web-servers/config-files.ts';
import type { ServerControl } from '../web-servers/control.ts';
import { sampleOf } from '../web-servers/names.ts';
import { type Change, type Leftover, type Plan, type PlanOptions, planEdit } from '../web-servers/plan.ts';
import { secureListen, urlOf } from '../web-servers/visitor.ts';
import type { ServerConfig, WebServer } from '../web-servers/web-server.ts';
import { confirm } from './prompt.ts';
import { painterFor, print } from './streams.ts';

/** Plans an edit and shows it. The redirect is offered only along with other changes, so a second run asks nothing. */
export async function proposeEdit(
  config: ServerConfig,
  certificates: readonly SiteCertificate[],
  options: PlanOptions,
  mayAsk: boolean,
): Promise<{ plan: Plan; redirect: boolean }> {
  let { redirect = false } = options;
  let plan = planEdit(config, certificates, options);
  if (mayAsk && plan.changes.length > 0 && plan.redirectOffer.length > 0) {
    redirect = await confirm(`Redirect HTTP to HTTPS for ${plan.redirectOffer.join(' ')}?`, true);
    plan = planEdit(config, certificates, { ...options, redirect });
  }
  for (const change of plan.changes) printDiff(change);
  return { plan, redirect };
}

export async function requireConsent({ title }: WebServer): Promise<void> {
  if (await confirm(`Make these changes, and reload ${title}?`, false)) return;
  throw new AcmeError('aborted', `${title}'s files were not changed`);
}

export function refuseUnwritable(paths: readonly string[]): void {
  const closed = paths.find((path) => isRefused(path, constants.W_OK));
  if (closed === undefined) return;
  const hint = process.getuid?.() === 0 ? 'Is it read-only?' : 'Run this with sudo, and a config that has no "user".';
  throw new AcmeError('system', `this user may not change ${closed}, so nothing was changed`, { hint });
}

/** Returns what is left for a person to do, and has not told them yet. */
export async function carryOut(
  control: ServerControl,
  { sites }: ServerConfig,
  plan: Plan,
  patience: number,
  context: Context,
): Promise<Leftover[]> {
  const { changes, uses, leftovers } = plan;
  refuseUnwritable(changes.map(({ path }) => path));
  await applyPlan(control, sites, plan, patience, context);
  if (changes.length > 0)
    context.log.done(`changed ${changes.map(({ path }) => path).join(', ')}, and reloaded ${control.server.title}`);
  const validated = new Set(uses.challenge.filter(({ listen }) => !listen.isTls).map(({ host }) => host));
  const urls = new Set(
    uses.tls.filter(({ host }) => host === sampleOf(host)).map((use) => urlOf(use.host, secureListen(use), '/')),
  );
  if (validated.size > 0) context.log.done(`the challenge path is served for ${[...validated].join(' ')}`);
  if (urls.size > 0) context.log.done(`our certificate is served at ${[...urls].join(' ')}`);
  return stillToDo(sites, leftovers, context);
}

export function printLeftovers(server: WebServer, leftovers: readonly Leftover[], { log }: Context): void {
  for (const { purpose, certificates, uses, reason } of leftovers) {
    const site = uses[0]?.site;
    const names = [...new Set(certificates.flatMap((certificate) => certificate.names))].join(' ');
    const lack = { challenge: 'challenge path', tls: 'certificate', redirect: 'redirect' }[purpose];
    log.error(site ? `the site at ${placeOf(site.directive)} gets no ${lack} from us, since ${reason}` : reason);
    const folders = new Set(certificates.flatMap(({ challengeFolders }) => [...challengeFolders.values()]));
    // A path that the server cannot take has no lines.
    const lines = attempt(() =>
      purpose === 'tls'
        ? server.tlsLines(certificates.map(({ pair }) => pair))
        : [...folders].flatMap(server.challengeLines),
    );
    if (purpose === 'redirect' || !lines) continue;
    const block = site ? `the block at ${placeOf(site.directive)}` : `a site for ${names}`;
    const where = purpose === 'tls' ? `${block}, in place of any certificate that it has` : `the top of ${block}`;
    print(`\nAdd these lines to ${where}, and reload ${server.title}:\n`);
    print(`${lines.map((line) => `    ${fromBytes(line).replaceAll('\t', '    ')}\n`).join('')}\n`);
  }
}

export function printDiff({ path, before, after }: Change): void {
  const paint = painterFor(1);
  const { hunks } = structuredPatch(path, path, fromBytes(before), fromBytes(after), '', '', { context: 3 });
  print(paint('bold', `--- ${printable(path)}\n+++ ${printable(path)}`));
  for (const { oldStart, oldLines, newStart, newLines, lines } of hunks) {
    print(paint('dim', `@@ -${oldStart},${oldLines} +${newStart},${newLines} @@`));
    for (const line of lines) {
      const text = line.replace(/\r$/, '').split('\t').map(printable).join('\t');
      print(line.startsWith('+') ? paint('green', text) : line.startsWith('-') ? paint('red', text) : text);
    }
  }
}
