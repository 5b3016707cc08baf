import { once } from 'node:events';
import { rmSync, utimes, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import type { Context } from '../../base/context.ts';
import { AcmeError, attempt, explain } from '../../base/errors.ts';
import { formatTime, MINUTE, SECOND } from '../../base/time.ts';
import { passedSockets } from '../../challenges/listeners.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { listedAliases } from '../../renewal/report/abandoned.ts';
import { endUnstarted } from '../../renewal/report/end.ts';
import type { Report } from '../../renewal/report/report.ts';
import { Daemon } from '../../renewal/scheduler/daemon.ts';
import { FULL_ROUND } from '../../renewal/scheduler/timetable.ts';
import type { Configuration } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';
import { summarize } from '../summary.ts';

/** How long a web server may take to start before its owner is told. */
const PATIENCE = 5 * MINUTE;

export async function run(invocation: Invocation): Promise<number> {
  const { context } = invocation;
  const daemon = new Daemon();
  // One after another, so that the settings read last are the ones that stay.
  let reading = Promise.resolve();
  process.on('SIGHUP', () => {
    reading = reading
      .then(async () => void daemon.reconfigure(await invocation.loadUnattended()))
      .catch((error: unknown) => context.log.error(`keeping the previous settings: ${explain(error)}`));
  });
  const config = await invocation.loadUnattended();
  const { daemonPidFile, daemonWaitFor } = config.settings;
  const removePidFile = daemonPidFile ? keepPidFile(daemonPidFile, context) : undefined;
  await passedSockets();
  if (listedAliases(config).length === 0) context.log.warn('there is no certificate to keep');
  if (daemonWaitFor) await waitForPort(daemonWaitFor, config, context);
  const onConfiguration = (): void => context.log.info('reloaded the settings');
  const onRun = (report: Report, nextAt: number): void => {
    const [error] = report.errors;
    if (report.results.length > 0) summarize(report, context.log);
    else if (error?.code === 'locked' && error.retryAt) context.log.info(error.message);
    context.log.info(`sleeping until ${formatTime(nextAt)}`);
  };
  await daemon.run(config, { onConfiguration, onRun }, context);
  removePidFile?.();
  context.log.info('stopped');
  return 0;
}

/** For a health check, which fails by itself if the file cannot be written. Returns the function that removes it. */
function keepPidFile(file: string, { log }: Context): () => void {
  try {
    writeFileSync(file, `${process.pid}\n`);
  } catch (error) {
    log.warn(`daemon.pid_file: ${explain(error)}`);
  }
  const timer = setInterval(() => utimes(file, new Date(), new Date(), () => {}), 10 * SECOND).unref();
  return () => {
    clearInterval(timer);
    attempt(() => rmSync(file));
  };
}

/** A port that stays closed counts as a failed run, since nothing is renewed meanwhile. */
async function waitForPort({ host, port }: Address, config: Configuration, context: Context): Promise<void> {
  const { clock, log, signal } = context;
  const address = { host: host || 'localhost', port };
  if (await isOpen(address)) return;
  log.info(`waiting for ${formatAddress(address)} to open`);
  for (let reportAt = clock.now() + PATIENCE; !signal?.aborted && !(await isOpen(address)); ) {
    if (clock.now() >= reportAt) {
      const error = new AcmeError(
        'unreachable',
        `nothing is renewed until ${formatAddress(address)} opens (--wait-for)`,
      );
      log.error(error.message);
      await endUnstarted(config, error, context);
      reportAt = clock.now() + FULL_ROUND;
    }
    await clock.sleep(SECOND / 2, signal).catch(() => {});
  }
}

function isOpen(address: { host: string; port: number }): Promise<boolean> {
  const socket = connect(address);
  return once(socket, 'connect', { signal: AbortSignal.timeout(2 * SECOND) })
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
