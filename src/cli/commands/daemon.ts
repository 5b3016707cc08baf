import { once } from 'node:events';
import { rmSync, utimes, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import type { Context } from '../../base/context.ts';
import { AcmeError, attempt, explain } from '../../base/errors.ts';
import { formatTime, MINUTE, SECOND } from '../../base/time.ts';
import { passedSockets } from '../../challenges/listeners.ts';
import { allOf } from '../../config/load.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { endUnstarted } from '../../renewal/report/end-run.ts';
import type { Report } from '../../renewal/report/report.ts';
import { Daemon } from '../../renewal/scheduler/daemon.ts';
import { FULL_ROUND } from '../../renewal/scheduler/scheduler.ts';
import { type SourceFiles, WatchedSettings } from '../../renewal/scheduler/watched-settings.ts';
import type { Configuration } from '../../renewal/settings.ts';
import { listedAliases } from '../../renewal/settings.ts';
import type { Invocation } from '../invocation.ts';
import { summarize } from '../summary.ts';

/** How long a web server may take to start before its owner is told. */
const PATIENCE = 5 * MINUTE;

export async function run(invocation: Invocation): Promise<number> {
  const { context } = invocation;
  // Node ends a process at a SIGHUP that nobody listens for.
  let onHangUp = (): void => {};
  process.on('SIGHUP', () => onHangUp());
  const settings: WatchedSettings = await WatchedSettings.read(
    (sourceFiles) => reread(invocation, sourceFiles, settings.config),
    (sourceFiles) => invocation.loadUnattended(sourceFiles),
  );
  onHangUp = () => void settings.refresh(context, 'on request');
  const { config } = settings;
  const { daemonPidFile, daemonWaitFor } = config.settings;
  const removePidFile = daemonPidFile ? keepPidFile(daemonPidFile, context) : undefined;
  await passedSockets();
  if (listedAliases(config).length === 0) context.log.warn('there is no certificate to keep');
  if (daemonWaitFor) await waitForPort(daemonWaitFor, config, context);
  const onConfiguration = ({ warnings }: Configuration): void => {
    context.log.info('reloaded the settings');
    for (const warning of warnings) context.log.warn(warning);
  };
  const onRun = (report: Report, nextAt: number): void => {
    if (report.results.length > 0) summarize(report, context.log);
    context.log.info(`sleeping until ${formatTime(nextAt)}`);
  };
  await new Daemon(settings, { onConfiguration, onRun }).run(context);
  removePidFile?.();
  context.log.info('stopped');
  return 0;
}

/** Reading sets the process's umask, and wrong settings must not leave theirs behind. */
async function reread(
  invocation: Invocation,
  sourceFiles: SourceFiles,
  previous: Configuration,
): Promise<Configuration> {
  try {
    // If the file were gone, the search for a config would go on to another one, or to the defaults.
    const { config, errors } = await invocation.read('renewal', { sourceFiles, file: previous.file });
    if (errors.length > 0) throw allOf(errors);
    return config;
  } catch (error) {
    process.umask(previous.settings.umask);
    throw error;
  }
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
