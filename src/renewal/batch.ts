// The certificates of one run, several at a time.
import { cached } from '../base/concurrency.ts';
import { toAcmeError } from '../base/errors.ts';
import { plural } from '../base/time.ts';
import { type Attempt, handleCertificate, type Outcome } from './certificate.ts';
import { type Reload, reload } from './reload.ts';
import type { Report, Result } from './report.ts';
import type { Run } from './run.ts';
import type { CertificateSpec, Configuration } from './settings.ts';
import { openTask, type Task } from './task.ts';

const DEFAULT_CONCURRENCY = 8;

export interface BatchOptions {
  dryRun?: boolean;
  /** Aliases. */
  only?: readonly string[];
  /** Hears of each certificate as soon as it has been handled. */
  onResult?(result: Result): void;
}

/** Fills the report with a result for each chosen certificate, and then runs the reloads that they owe. */
export async function handleAll(run: Run, options: BatchOptions, attempt: Attempt, report: Report): Promise<void> {
  const { config, context } = run;
  const { log, signal } = context;
  const isChosen = ({ alias }: { alias: string }): boolean => !options.only || options.only.includes(alias);
  const record = (result: Result): void => {
    if (result.error && result.error.code !== 'aborted') log.about(result.alias).error(run.describe(result.error));
    report.results.push(result);
    options.onResult?.(result);
  };
  for (const { alias, error } of config.rejected.filter(isChosen)) {
    record({ alias, renewed: false, error: toAcmeError(error) });
  }

  const specs = config.certificates.filter((spec) => isChosen(spec) && spec.settings.enabled);
  const reloads = new Map<string, Reload[]>();
  const queue = specs.values();
  let [done, stopped, hide] = [0, false, (): void => {}];
  const work = async (): Promise<void> => {
    for (const spec of queue) {
      if (stopped || signal?.aborted) return;
      const { task, ...outcome } = await handleOne(run, spec, options, attempt);
      const result = { alias: spec.alias, ...outcome };
      record(result);
      if (task?.store.state.live?.reloadOwed) {
        cached(reloads, spec.settings.reload ?? '', () => []).push({ task, result });
      }
      stopped ||= outcome.error !== undefined && !config.settings.keepGoing;
      hide();
      if (specs.length > 1) hide = log.show(`${++done} of ${plural(specs.length, 'certificate')} done`);
    }
  };
  await Promise.all(Array.from({ length: concurrencyOf(config) }, work));
  hide();
  if (stopped && report.results.length < specs.length) {
    log.warn('stopped at the first failure, since keep_going is off');
  }
  for (const [command, owing] of reloads) if (!signal?.aborted) await reload(run, command, owing);
}

async function handleOne(
  run: Run,
  spec: CertificateSpec,
  { dryRun }: BatchOptions,
  attempt: Attempt,
): Promise<Outcome & { task?: Task }> {
  try {
    if (dryRun) return await (await import('./rehearse.ts')).rehearse(run, spec).then(() => ({ renewed: false }));
    const task = await openTask(run, spec);
    return { ...(await handleCertificate(task, attempt)), task };
  } catch (error) {
    return { renewed: false, error: toAcmeError(error) };
  }
}

/** Existing program hooks assume one certificate at a time. */
function concurrencyOf({ settings, certificates }: Configuration): number {
  const hasProgram = certificates.some((spec) => spec.settings.hook.some(({ kind }) => kind !== 'module'));
  return settings.concurrency ?? (hasProgram ? 1 : DEFAULT_CONCURRENCY);
}
