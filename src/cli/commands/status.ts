import type { Context } from '../../base/context.ts';
import { attempt, explain } from '../../base/errors.ts';
import { printable } from '../../base/text.ts';
import { formatDate, formatDuration, formatTime } from '../../base/time.ts';
import { describeSighting, needsPerson, type Status } from '../../monitoring/status.ts';
import { Job } from '../../renewal/job.ts';
import { expectedGap } from '../../renewal/plan/schedule.ts';
import { findAbandoned } from '../../renewal/report/abandoned.ts';
import { readStatuses } from '../../renewal/report/statuses.ts';
import { Services } from '../../renewal/services.ts';
import { listedAliases } from '../../renewal/settings.ts';
import { openReader } from '../../store/open.ts';
import type { Store } from '../../store/store.ts';
import type { Invocation } from '../invocation.ts';
import { type Paint, painterFor, print } from '../streams.ts';

const BAR_WIDTH = 10;
const HEADINGS = ['ALIAS', 'NAMES', 'ISSUER', 'LIFE LEFT', 'RENEWS', 'STATE'];

export async function run(invocation: Invocation): Promise<number> {
  const config = await invocation.load('certificates');
  const now = invocation.context.clock.now();
  const job = new Job(config);
  const statuses = await readStatuses(invocation.narrow(config), now, expectedGap(job.record.times, job.record.gaps));
  if (statuses.length === 0) invocation.context.log.warn(`${config.settings.domainsTxt} lists no certificate`);
  if (invocation.has('--json')) {
    print(JSON.stringify(statuses.map(toJson), null, 2));
  } else if (invocation.has('--quiet')) {
    if (statuses.some(needsPerson)) print(table(statuses.filter(needsPerson), now, painterFor(1)));
  } else {
    const { certsDir } = config.settings;
    const { store, orderCommands } = new Services(config, { command: 'status' }, invocation.context);
    const isWhole = !invocation.has('--only') && !invocation.has('--domain');
    const folders = isWhole ? (attempt(() => openReader(certsDir).aliases()) ?? []) : [];
    const abandoned = await findAbandoned(folders, listedAliases(config), {
      othersKeep: () => job.aliasesOfOthers(now),
      agenda: store.agenda,
      certsDir,
    });
    const shown = [...statuses, ...abandoned];
    if (shown.length > 0) print(`${table(shown, now, painterFor(1))}\n\n${lastRunOf(job, now)}`);
    if (orderCommands.owed([config, ...config.certificates]).length > 0) {
      print('after_order has yet to run, so a service may be stopped. Unless a run is at work now, run "acme renew".');
    }
    await printLaggingHosts(store, now, invocation.context);
    await store.close();
  }
  return statuses.some(needsPerson) ? 1 : 0;
}

async function printLaggingHosts(store: Pick<Store, 'lagging'>, now: number, { log }: Context): Promise<void> {
  try {
    for (const { host, alias, reason, lastSeen } of await store.lagging()) {
      print(printable(`Lagging: ${host} has ${reason} ${alias}; it last ran ${formatDuration(now - lastSeen)} ago.`));
    }
  } catch (error) {
    log.warn(`nothing is known of the other hosts: ${explain(error)}`);
  }
}

function lastRunOf({ record: { times, lastRun = times.at(-1) } }: Job, now: number): string {
  if (lastRun === undefined) return '"acme renew" has not run with this config yet.';
  return `Last run: ${formatTime(lastRun)}, ${formatDuration(now - lastRun)} ago.`;
}

/** These fields are a promise: each is always there, and null where it does not apply. */
function toJson(status: Status): object {
  const { alias, names, state, issuer, reason, lastError, deployOwed } = status;
  const iso = (time: number | undefined): string | null => (time === undefined ? null : new Date(time).toISOString());
  return {
    alias,
    names,
    state,
    needsAttention: needsPerson(status),
    issuer: issuer ?? null,
    notBefore: iso(status.notBefore),
    notAfter: iso(status.notAfter),
    renewAt: iso(status.renewAt),
    reason: reason ?? null,
    lastError: lastError?.message ?? null,
    lastErrorAt: iso(lastError?.at),
    deployOwed,
    served: (status.served ?? []).map(({ endpoint, isNamed, finding, since, notAfter }) => ({
      endpoint,
      named: isNamed,
      finding,
      since: iso(since),
      notAfter: iso(notAfter),
    })),
  };
}

function table(statuses: Status[], now: number, paint: Paint): string {
  const rows = statuses.map((status) => cellsOf(status, now).map(printable));
  const widths = HEADINGS.map((heading, column) =>
    Math.max(heading.length, ...rows.map((row) => row[column]?.length ?? 0)),
  );
  const align = (cells: string[]): string[] => cells.map((cell, column) => cell.padEnd(widths[column] ?? 0));
  const lines = statuses.flatMap((status, index) => {
    const colour = needsPerson(status) ? 'red' : status.state === 'valid' ? 'green' : 'yellow';
    const cells = align(rows[index] ?? []).map((cell, column) =>
      column === 3 ? paint(colour, cell) : column === 5 ? paint(colour, cell.trimEnd()) : cell,
    );
    return [cells.join('  '), ...notesOn(status, now).map((note) => paint('dim', `  ${printable(note)}`))];
  });
  return [paint('bold', align(HEADINGS).join('  ').trimEnd()), ...lines].join('\n');
}

function cellsOf(status: Status, now: number): string[] {
  const { alias, names, issuer = '-', renewAt, state } = status;
  const listed = names.length > 2 ? `${names[0]} +${names.length - 1}` : names.join(' ');
  const renews = renewAt === undefined ? '-' : renewAt <= now ? 'now' : formatDate(renewAt);
  return [alias, listed || '-', issuer, lifeBar(status, now), renews, state];
}

function lifeBar({ notBefore, notAfter }: Status, now: number): string {
  if (notBefore === undefined || notAfter === undefined) return '-';
  const filled = Math.ceil(Math.min(1, Math.max(0, (notAfter - now) / (notAfter - notBefore))) * BAR_WIDTH);
  return `${'█'.repeat(filled).padEnd(BAR_WIDTH, '░')} ${notAfter > now ? formatDuration(notAfter - now) : 'none'}`;
}

function notesOn(status: Status, now: number): string[] {
  const { names, reason, action, renewAt = 0, lastError, served = [], state } = status;
  const when =
    lastError?.at === undefined ? '' : ` (${formatTime(lastError.at)}, ${formatDuration(now - lastError.at)} ago)`;
  return [
    names.length > 2 && `names: ${names.join(' ')}`,
    action === 'keep' && `renews when ${reason}`,
    action === 'renew' && `the next "acme renew" orders one: ${reason}`,
    action === 'wait' && `due, but held back until ${formatTime(renewAt)}: ${reason}`,
    state === 'overdue' && 'no run has picked it up: is the cron job or timer running?',
    state === 'abandoned' && 'no list has it, so nothing renews it: list it again, or run "acme remove" for it',
    state === 'deploy-owed' &&
      'deploy owed: a copy, a hook or the reload command has yet to pass, and is tried on every run',
    ...served.map(describeSighting),
    lastError && `last error${when}: ${lastError.message}`,
  ].filter((note) => typeof note === 'string');
}
