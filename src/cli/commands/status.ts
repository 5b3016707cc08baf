import { constants } from 'node:fs';
import { join } from 'node:path';
import type { Context } from '../../base/context.ts';
import { attempt, explain } from '../../base/errors.ts';
import { isRefused } from '../../base/fs/disk.ts';
import { printable } from '../../base/text.ts';
import { formatDuration, formatTime } from '../../base/time.ts';
import { needsPerson, type Status } from '../../monitoring/status.ts';
import { Job } from '../../renewal/job.ts';
import { expectedGap } from '../../renewal/plan/schedule.ts';
import { findAbandoned } from '../../renewal/report/abandoned.ts';
import { readStatuses } from '../../renewal/report/statuses.ts';
import { Services } from '../../renewal/services.ts';
import { listedAliases } from '../../renewal/settings.ts';
import { Layout } from '../../store/layout.ts';
import { openReader } from '../../store/open.ts';
import type { Store } from '../../store/store.ts';
import type { Invocation } from '../invocation.ts';
import { statusTable, wrap } from '../status-table.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = await invocation.load('certificates');
  const now = invocation.context.clock.now();
  const job = new Job(config);
  const { certsDir } = config.settings;
  const read = await readStatuses(invocation.narrow(config), now, expectedGap(job.record.times, job.record.gaps));
  const statuses = read.map((status) => unlessUnreadable(status, certsDir));
  if (statuses.length === 0) invocation.context.log.warn(`${config.settings.domainsTxt} lists no certificate`);
  if (invocation.has('--json')) {
    print(JSON.stringify(statuses.map(toJson), null, 2));
  } else if (invocation.has('--quiet')) {
    if (statuses.some(needsPerson)) print(statusTable(statuses.filter(needsPerson), now));
  } else {
    const { store, orderCommands } = new Services(config, { command: 'status' }, invocation.context);
    const isWhole = !invocation.has('--only') && !invocation.has('--domain');
    const folders = isWhole ? (attempt(() => openReader(certsDir).aliases()) ?? []) : [];
    const abandoned = await findAbandoned(folders, listedAliases(config), {
      othersKeep: () => job.aliasesOfOthers(now),
      agenda: store.agenda,
      certsDir,
    });
    const shown = [...statuses, ...abandoned];
    if (shown.length > 0) print(`${statusTable(shown, now)}\n\n${wrap(lastRunOf(job, certsDir, now))}`);
    if (orderCommands.owed([config, ...config.certificates]).length > 0) {
      print(
        wrap('after_order has yet to run, so a service may be stopped. Unless a run is at work now, run "acme renew".'),
      );
    }
    await printLaggingHosts(store, now, invocation.context);
    await store.close();
  }
  return statuses.some(needsPerson) ? 1 : 0;
}

/** Files that this user may not read look damaged or missing, though all may be well with them. */
function unlessUnreadable(status: Status, certsDir: string): Status {
  const { alias, names, state } = status;
  const file = new Layout(certsDir, alias).live('cert.pem');
  if (!['damaged', 'missing'].includes(state) || !isRefused(file, constants.R_OK)) return status;
  const message = `this user cannot read ${file}. Use sudo, or run as the user that renews it.`;
  return { alias, names, state: 'unreadable', lastError: { message }, deployOwed: false };
}

async function printLaggingHosts(store: Pick<Store, 'lagging'>, now: number, { log }: Context): Promise<void> {
  try {
    for (const { host, alias, reason, lastSeen } of await store.lagging()) {
      print(
        wrap(printable(`Lagging: ${host} has ${reason} ${alias}; it last ran ${formatDuration(now - lastSeen)} ago.`)),
      );
    }
  } catch (error) {
    log.warn(`nothing is known of the other hosts: ${explain(error)}`);
  }
}

function lastRunOf({ record: { times, lastRun = times.at(-1) } }: Job, certsDir: string, now: number): string {
  if (isRefused(join(certsDir, '.runs.json'), constants.R_OK)) return 'This user cannot read when the last run was.';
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
