// Makes a plan's changes: write, test, reload, visit. If any of that fails, the files go back as they were.
import { constants, existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Context, uninterruptible } from '../base/context.ts';
import { AcmeError, messageOf, throwIfAborted, toAcmeError } from '../base/errors.ts';
import { isRefused, makeFolder, PUBLIC } from '../base/fs/disk.ts';
import { withLock } from '../base/fs/lock.ts';
import { hasProcessNamed } from '../base/processes.ts';
import { SECOND } from '../base/time.ts';
import type { CertificateSpec } from '../renewal/settings.ts';
import type { ServerControl } from './control.ts';
import { Journal, restoreFiles, writeChanges } from './journal.ts';
import type { Change, Leftover, Plan } from './plan.ts';
import { type Check, secureListen, Visitor } from './visitor.ts';
import type { Site } from './web-server.ts';

/** nginx's words, and Apache's. */
const LACKS_CERTIFICATE = /cannot load certificate.*No such file|SSLCertificate\w*File: file .* does not exist/s;
const LACKS_CERTIFICATE_HINT =
  'Take the HTTPS lines out of that site, including the one for port 443: this command writes its own. If the file is one of ours, "acme bootstrap" makes a placeholder.';

/** A server with many sites or certificates takes seconds to reload. */
const RELOAD_TIME = 30 * SECOND;

/**
 * nginx starts its new workers, and stops the old ones a tenth of a second later. Until then either may take a request,
 * so a check or the CA could still get the old configuration's 404 after our own visit has passed.
 */
const HANDOVER_TIME = SECOND / 2;

/** How long to wait for a reload to show. */
export function reloadTime(specs: readonly CertificateSpec[]): number {
  return Math.min(RELOAD_TIME, Math.max(0, ...specs.map(({ settings }) => settings.servedWithin || RELOAD_TIME)));
}

/** Whether it is this server, and not another on its port, that runs here. */
export async function isRunning(control: ServerControl): Promise<boolean> {
  const { sites } = control.read();
  return hasProcess(control) && (await openListens(sites, new Visitor(sites))).length > 0;
}

function hasProcess({ server }: ServerControl): boolean {
  return hasProcessNamed([...server.programs, ...server.units]);
}

export function mayEdit({ mainFile }: ServerControl): boolean {
  return !isRefused(dirname(mainFile), constants.W_OK);
}

export function hasUnfinishedEdit({ mainFile }: ServerControl): boolean {
  return existsSync(new Journal(mainFile).file);
}

/** Keeps other runs from the server's files, and first puts back what a killed one has left. */
export function withServerLock<T>(control: ServerControl, context: Context, task: () => Promise<T>): Promise<T> {
  return withLock(join(dirname(control.mainFile), '.acme-lock'), context.log, async () => {
    const journal = new Journal(control.mainFile);
    const unfinished = journal.read();
    if (unfinished) {
      context.log.warn(
        `an earlier run was stopped while it changed ${control.server.title}'s files; putting them back`,
      );
      const trouble = await rollBack(control, journal, unfinished, context);
      if (trouble) context.log.warn(trouble);
    }
    return task();
  });
}

/** `patience` is how long the server may take to reload. */
export async function applyPlan(
  control: ServerControl,
  sites: readonly Site[],
  plan: Plan,
  patience: number,
  context: Context,
): Promise<void> {
  const { changes, uses } = plan;
  const { title } = control.server;
  const visitor = new Visitor(sites);
  const ours = (['challenge', 'tls', 'redirect'] as const).flatMap((purpose) =>
    visitor.checksOf(purpose, uses[purpose]),
  );
  for (const { certificate } of [...uses.challenge, ...plan.leftovers.flatMap((leftover) => leftover.uses)]) {
    for (const folder of certificate.challengeFolders.values()) await makeFolder(folder, PUBLIC, 0o755);
  }
  if (changes.length === 0 && !(await firstFault(ours, 0, context))) return;

  const complaint = await control.test();
  if (complaint) {
    throw new AcmeError('system', `${title} refuses its configuration as it is, so nothing was changed: ${complaint}`, {
      hint: LACKS_CERTIFICATE.test(complaint) ? LACKS_CERTIFICATE_HINT : 'Mend that first.',
    });
  }
  await refuseUnlessReady(title, sites, plan, visitor);
  const pages = await visitor.rememberPages([...uses.challenge, ...uses.tls, ...uses.redirect], uses.tls);
  await transact(control, changes, context, async () => {
    await reloadOrExplain(control, sites, visitor);
    const hide = context.log.show(`waiting for ${title} to reload`);
    const fault = await firstFault([...ours, ...pages], patience, context).finally(hide);
    if (fault)
      throw new AcmeError('system', `after the reload, ${fault}`, { hint: `${title}'s error log may say why.` });
    await context.clock.sleep(HANDOVER_TIME, context.signal);
  });
}

/** Our lines may be why the server is down, so it need not run, nor accept its configuration beforehand. */
export async function applyUndo(
  control: ServerControl,
  sites: readonly Site[],
  { changes }: Plan,
  context: Context,
): Promise<void> {
  const visitor = new Visitor(sites);
  const running = await openListens(sites, visitor);
  await transact(control, changes, context, async () => {
    if (running.length === 0) return context.log.warn(`${control.server.title} is not running, so it was not reloaded`);
    await control.reload();
    const checks = running.map(
      (listen) => async () => ((await visitor.isOpen(listen)) ? undefined : `port ${listen.port} is closed`),
    );
    const fault = await firstFault(checks, RELOAD_TIME, context);
    if (fault) throw new AcmeError('system', `after the reload, ${fault}`);
  });
}

/** Without those that work all the same, as they do once a person has added the lines. */
export async function stillToDo(
  sites: readonly Site[],
  leftovers: readonly Leftover[],
  context: Context,
): Promise<Leftover[]> {
  const visitor = new Visitor(sites);
  const open: Leftover[] = [];
  for (const leftover of leftovers) {
    const checks = visitor.checksOf(leftover.purpose, leftover.uses);
    if (checks.length === 0 || (await firstFault(checks, 0, context))) open.push(leftover);
  }
  return open;
}

async function refuseUnlessReady(
  title: string,
  sites: readonly Site[],
  { uses }: Plan,
  visitor: Visitor,
): Promise<void> {
  if ((await openListens(sites, visitor)).length === 0) {
    throw new AcmeError('system', `${title} is not running, so nothing was changed`, {
      hint: 'Start it, and run this again.',
    });
  }
  // Apache ends if a reload brings a port that it cannot open.
  const hasPort443 = sites.some(
    ({ listens, directive }) =>
      listens.some(({ port }) => port === 443) || directive.file.marks.some(({ purpose }) => purpose === 'tls'),
  );
  const newcomer = uses.tls.find(({ listen }) => !listen.isTls);
  if (newcomer && !hasPort443 && !newcomer.site.hasSparePort443 && (await visitor.isOpen(secureListen(newcomer)))) {
    throw new AcmeError('system', 'another program has port 443, so nothing was changed', {
      hint: '"ss -ltnp sport = :443" shows which.',
    });
  }
}

/**
 * An open port may be another server's. That is asked only once the reload has failed, since a server can rename its
 * processes, as Apache does with mod_perl, and must not be refused for it.
 */
async function reloadOrExplain(control: ServerControl, sites: readonly Site[], visitor: Visitor): Promise<void> {
  try {
    await control.reload();
  } catch (cause) {
    const [taken] = hasProcess(control) ? [] : await openListens(sites, visitor);
    if (!taken) throw cause;
    const { title } = control.server;
    throw new AcmeError('system', `${title} is not running, and another program has port ${taken.port}`, {
      hint: `"ss -ltnp sport = :${taken.port}" shows which. Stop that one and start ${title}, or set up HTTPS in that one.`,
      cause,
    });
  }
}

/** One listen for each port that accepts a connection. */
async function openListens(sites: readonly Site[], visitor: Visitor): Promise<Site['listens']> {
  const listens = new Map(
    sites.flatMap(({ listens }) => listens.map((listen) => [`${listen.address}:${listen.port}`, listen])),
  );
  const open = await Promise.all(
    [...listens.values()].map(async (listen) => ((await visitor.isOpen(listen)) ? [listen] : [])),
  );
  return open.flat();
}

async function transact(
  control: ServerControl,
  changes: Change[],
  context: Context,
  activate: () => Promise<void>,
): Promise<void> {
  const journal = new Journal(control.mainFile);
  throwIfAborted(context.signal);
  await journal.begin(changes);
  try {
    writeChanges(changes);
    const complaint = await control.test();
    throwIfAborted(context.signal);
    if (complaint) throw new AcmeError('system', `${control.server.title} refuses the change: ${complaint}`);
    await activate();
  } catch (cause) {
    const { code, message, advice } = toAcmeError(cause);
    const trouble = await rollBack(control, journal, changes, uninterruptible(context)).catch((error: unknown) => {
      const hint = `${journal.file} has their old text, and the next "acme configure" tries again.`;
      throw new AcmeError('system', `${message}; and the files could not be put back: ${messageOf(error)}`, {
        hint,
        cause,
      });
    });
    const outcome = trouble
      ? `The files are back as they were, but ${trouble}.`
      : 'The files are back as they were, and reloaded.';
    throw new AcmeError(code, message, { hint: [advice, outcome], cause });
  }
  await journal.end();
}

/** Returns why the server could not be reloaded, if so. */
async function rollBack(
  control: ServerControl,
  journal: Journal,
  changes: Change[],
  { log }: Context,
): Promise<string | undefined> {
  restoreFiles(changes, log);
  const trouble = await control.reload({ orStart: true }).then(() => undefined, messageOf);
  await journal.end();
  return trouble;
}

/** Each check is tried until it passes or the time is up. */
async function firstFault(
  checks: readonly Check[],
  patience: number,
  { clock, signal }: Context,
): Promise<string | undefined> {
  for (const check of checks) {
    const deadline = clock.now() + patience;
    for (let fault = await check(); fault; fault = await check()) {
      if (clock.now() >= deadline) return fault;
      await clock.sleep(SECOND / 5, signal);
    }
    throwIfAborted(signal);
  }
  return undefined;
}
