// Tells `metrics_file`, `notify_url` and `heartbeat_url` how a run went. Each also hears that another has failed.

import { dirname } from 'node:path';
import type { Context } from '../base/context.ts';
import { AcmeError, codeOf, messageOf, toAcmeError, withHint } from '../base/errors.ts';
import { PUBLIC, writeFile } from '../base/fs/disk.ts';
import { ownerToKeep } from '../base/fs/owner.ts';
import type { HttpClient } from '../net/http.ts';
import { type Alert, type Failure, isNews, type Notified, notifiedOf, outcomeAlert, warningAlert } from './alerts.ts';
import { formatMetrics } from './metrics.ts';
import { receiverFor } from './receivers.ts';
import { sendAlert, sendHeartbeat } from './send.ts';
import type { MonitoringSettings } from './settings.ts';
import type { Status } from './status.ts';

export interface RunOutcome {
  failures: Failure[];
  /** Things to be said once, which fail nothing. */
  notices: string[];
  /** The same, of services that have not taken up a renewal. */
  staleNotices: string[];
  notified?: Notified;
}

/** Each is called only if it is needed. */
interface Sources {
  statuses(): Promise<Status[]>;
  http(): Promise<HttpClient>;
}

export interface Published {
  errors: AcmeError[];
  /** Every alert that was due has arrived. */
  isDelivered: boolean;
  notified?: Notified;
}

export async function publish(
  outcome: RunOutcome,
  settings: MonitoringSettings,
  sources: Sources,
  context: Context,
): Promise<Published> {
  const { metricsFile, notifyUrl, notifyFormat, heartbeatUrl } = settings;
  const { clock, log } = context;
  const failures = [...outcome.failures];
  const errors: AcmeError[] = [];
  const attempt = async (step: () => Promise<void>): Promise<boolean> => {
    try {
      await step();
      return true;
    } catch (error) {
      errors.push(toAcmeError(error));
      failures.push({ alias: null, error: log.describe(error) });
      return false;
    }
  };
  const updateMetrics = async (): Promise<void> => {
    if (metricsFile)
      await writeMetrics(metricsFile, formatMetrics(await sources.statuses(), failures.length === 0, clock.now()));
  };

  const hasMetrics = await attempt(updateMetrics);
  const current = notifiedOf(failures, clock.now());
  const notified = notifyUrl && isNews(current, outcome.notified) ? current : outcome.notified;
  const isDelivered = await attempt(async () => {
    if (!notifyUrl) return;
    const { isMonitor } = receiverFor(notifyUrl, notifyFormat);
    for (const alert of alertsFor(failures, outcome, notified !== outcome.notified, isMonitor)) {
      await sendAlert(alert, notifyUrl, notifyFormat, await sources.http(), context).catch((error: unknown) => {
        throw withHint(toAcmeError(error), 'It is sent again after the next run.');
      });
    }
  });
  if (heartbeatUrl && failures.length === 0)
    await attempt(async () => sendHeartbeat(heartbeatUrl, await sources.http(), context));
  if (hasMetrics && errors.length > 0) await attempt(updateMetrics);
  return { errors, isDelivered, notified };
}

/** A monitor hears of every run, and goes by the last word. */
function alertsFor(
  failures: Failure[],
  { notices, staleNotices }: RunOutcome,
  hasNews: boolean,
  isMonitor = false,
): Alert[] {
  return [
    ...(hasNews || isMonitor ? [outcomeAlert([...failures])] : []),
    ...(notices.length > 0 ? [warningAlert('A certificate is no longer renewed', notices)] : []),
    ...(staleNotices.length > 0 ? [warningAlert('A renewed certificate is not served', staleNotices)] : []),
  ];
}

async function writeMetrics(file: string, text: string): Promise<void> {
  await writeFile(file, text, { ...PUBLIC, owner: ownerToKeep(dirname(file)) }).catch((cause: unknown) => {
    const reason = cause instanceof AcmeError ? (cause.cause ?? cause) : cause;
    const message = `cannot write the metrics_file ${file} (${codeOf(reason) ?? messageOf(reason)})`;
    throw new AcmeError('system', message, { hint: 'Its folder must exist, and be writable by this user.', cause });
  });
}
