// Whether the certificates will stay valid and served: one is there, something renews it, and something deploys it.
// None of this keeps a renewal from working, so it is no part of `checkSetup`.
import { PRESETS } from '../acme/presets.ts';
import { attempt, invalidInput } from '../base/errors.ts';
import { listSome } from '../base/text.ts';
import { formatDate, formatDuration, formatTime } from '../base/time.ts';
import { readUserFile } from '../base/user-file.ts';
import type { HookSpec } from '../hooks/events.ts';
import { quote } from '../hooks/shell.ts';
import type { Status } from '../monitoring/status.ts';
import { hasDeploySettings } from '../renewal/deploy/steps.ts';
import { isRunning, Job } from '../renewal/job.ts';
import { expectedGap } from '../renewal/plan/schedule.ts';
import { readStatuses } from '../renewal/report/statuses.ts';
import type { CertificateSpec, Configuration } from '../renewal/settings.ts';
import { RunLog } from '../store/runs.ts';
import type { Checklist } from './checklist.ts';
import { findSchedules } from './schedule.ts';

export async function checkOutlook(config: Configuration, list: Checklist, now: number): Promise<void> {
  const { record } = new Job(config);
  const certificates = config.certificates.filter(({ settings }) => settings.enabled);
  const statuses = await readStatuses({ certificates, rejected: [] }, now, expectedGap(record.times, record.gaps));
  for (const status of statuses) reportStatus(status, list, now);

  // Jobs with --only may share the work of one that has stopped.
  const jobs = Object.values(new RunLog(config.settings.certsDir).jobs()).filter((job) => job.config === record.config);
  const isRegular = jobs.some((job) => job.times.length > 2 && isRunning(job, now));
  const hasStopped = !isRegular && record.times.length > 1 && !isRunning(record, now);
  const isIssued = statuses.some(({ state, notAfter }) => notAfter !== undefined && state !== 'placeholder');
  const schedules = await findSchedules(config.file, config.settings.certsDir);
  const ours = schedules.find(({ isOurs }) => isOurs);
  // Whoever has installed the package counts on its timer, wherever they have put their config.
  const other = schedules.find(({ configFile }) => configFile === '/etc/acme/config.yaml');
  const unaimed = schedules.find(({ configFile }) => configFile === undefined);
  const setUp = '"acme init --cron" or "acme init --systemd" prints a schedule for this config.';
  if (hasStopped) {
    const ago = formatDuration(now - (record.lastRun ?? 0));
    const fix = ours
      ? `See why ${ours.where} no longer runs it${ours.fault ? `: ${ours.fault}` : '.'}`
      : `Start it again. ${setUp}`;
    list.fail('schedule', invalidInput(`the job has stopped: it last ran ${ago} ago`, fix));
  } else if (ours?.fault && !isRegular) {
    list.warn('schedule', `${ours.where} should run it, but ${ours.fault}`);
  } else if (ours || isRegular) {
    await list.check('schedule', () => (ours ? `${ours.where} runs it` : 'it has been running regularly'));
  } else if (other) {
    list.toDo('schedule', `${other.where} renews ${other.configFile}, and nothing renews this config. ${setUp}`);
  } else if (unaimed) {
    list.toDo(
      'schedule',
      `${unaimed.where} runs "acme renew", which will not find this config. Add --config ${quote(config.file ?? '')}`,
    );
  } else if (isIssued) {
    list.toDo('schedule', `no cron line, timer or daemon was found here that runs "acme renew". ${setUp}`);
  }

  const undeployed = certificates.filter((spec) => !hasDeploy(spec)).map(({ alias }) => alias);
  if (undeployed.length > 0) {
    const fix = 'Unless your service reads the files anew by itself, set reload, such as "systemctl reload nginx".';
    list.toDo('deploy', `nothing would deploy a renewal of ${listSome(undeployed)}. ${fix}`);
  }
  const untrusted = untrustedCa(certificates);
  if (untrusted) list.toDo('CA', untrusted);
}

/** What to tell a user who is still at a staging CA. */
export function untrustedCa(specs: readonly CertificateSpec[]): string | undefined {
  const { name } =
    PRESETS.find(
      ({ isStaging, directoryUrl }) => isStaging && specs.some(({ ca }) => ca.directoryUrl === directoryUrl),
    ) ?? {};
  if (!name) return undefined;
  return `no browser trusts ${name}. When all works, set "ca: ${name.replace(/-test$/, '')}" and run "acme renew".`;
}

function reportStatus(
  { alias, state, notAfter = 0, action, renewAt = 0, lastError }: Status,
  list: Checklist,
  now: number,
): void {
  const isHeld = action === 'wait' && renewAt > now;
  const renew = isHeld
    ? `The next try is after ${formatTime(renewAt)}; once the cause is mended, run "acme renew --force --only ${alias}".`
    : 'Run "acme renew".';
  if (state === 'expired') list.fail(alias, invalidInput(`the certificate expired on ${formatDate(notAfter)}`, renew));
  if (state === 'overdue') {
    list.warn(
      alias,
      `it expires on ${formatDate(notAfter)}, and no run has renewed it. ${renew} Then look at the schedule.`,
    );
  }
  if (state === 'damaged' && !lastError) list.warn(alias, `its files are damaged. ${renew}`);
  // Some causes show only from outside, so passing every check does not prove that this one is gone.
  if (lastError?.at !== undefined) {
    const next = state === 'deploy-owed' ? 'Try "acme deploy".' : renew;
    list.toDo(alias, `the last run failed: ${lastError.message.replace(/\.$/, '')}. ${next}`);
  }
}

function hasDeploy(spec: CertificateSpec): boolean {
  const { hook, afterOrder } = spec.settings;
  const settings = { ...spec.settings, hook: hook.filter((one) => !isOnlyForChallenges(one)) };
  return afterOrder !== undefined || hasDeploySettings({ ...spec, settings });
}

/** A script that names one event and not the other most likely handles only that. */
function isOnlyForChallenges(hook: HookSpec): boolean {
  const text = hook.kind === 'function' ? hook.definitions : (attempt(() => readUserFile(hook.path).text) ?? '');
  return /deploy_?challenge/i.test(text) && !/deploy_?cert/i.test(text);
}
