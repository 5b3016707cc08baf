import { settleAll } from '../base/concurrency.ts';
import { PUBLIC, writeFile } from '../store/disk.ts';
import type { Job } from '../store/runs.ts';
import { formatMetrics } from './metrics.ts';
import type { Report } from './report.ts';
import type { Run } from './run.ts';
import { readStatuses } from './status.ts';

/** Tells `metrics_file` and `notify_url` how a run went. */
export async function publishReport(run: Run, report: Report, job: Job, gap: number): Promise<void> {
  const { metricsFile, notifyUrl } = run.config.settings;
  const now = run.context.clock.now();
  const failures = [
    ...report.errors.map((error) => ({ alias: null, error: run.describe(error) })),
    ...report.results.flatMap(({ alias, error }) => (error ? { alias, error: run.describe(error) } : [])),
  ];
  const writeMetrics = async (file: string): Promise<void> =>
    writeFile(file, formatMetrics(await readStatuses(run.config, now, gap), failures.length === 0, now), PUBLIC);
  const post = async (url: string): Promise<void> => (await import('./notify.ts')).notify(run, url, failures, job);
  await settleAll([metricsFile ? writeMetrics(metricsFile) : undefined, notifyUrl ? post(notifyUrl) : undefined]);
}
