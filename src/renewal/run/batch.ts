// The certificates of one run, several at a time.
import type { Context } from '../../base/context.ts';
import { toAcmeError } from '../../base/errors.ts';
import { plural } from '../../base/time.ts';
import type { Result } from '../result.ts';
import type { CertificateSpec, Configuration, HookSettings, RunSettings } from '../settings.ts';

/** Most of a certificate's time is spent waiting for the CA. The transport limits the requests, however many wait. */
const DEFAULT_CONCURRENCY = 32;

type Batch = Pick<Configuration, 'certificates' | 'rejected'> & { settings: RunSettings };

/** The certificates with these aliases, or all. */
export function choose<T extends Batch>(batch: T, only: readonly string[] | undefined): T {
  const chosen = new Set(only);
  const isChosen = ({ alias }: { alias: string }): boolean => !only || chosen.has(alias);
  return { ...batch, certificates: batch.certificates.filter(isChosen), rejected: batch.rejected.filter(isChosen) };
}

/**
 * Tells `onResult` of each certificate as soon as it is done. One that throws, or was rejected, has failed alone.
 * With `mayPass`, `handle` may return undefined for one that another host is working on. It comes again after the
 * others, so that hosts share the work and do not queue behind each other.
 */
export async function forEachCertificate(
  { certificates, rejected, settings }: Batch,
  handle: (spec: CertificateSpec, mayPass: boolean) => Promise<Result | undefined>,
  onResult: (result: Result) => void,
  { log, signal }: Context,
  shouldStop = (): boolean => false,
): Promise<void> {
  const failure = (alias: string, error: unknown): Result => ({ alias, renewed: false, error: toAcmeError(error) });
  for (const { alias, error } of rejected) onResult(failure(alias, error));

  const specs = certificates.filter((spec) => spec.settings.enabled);
  const queue = specs.map((spec) => ({ spec, mayPass: specs.length > 1 }));
  let [done, stopped, hide] = [0, false, (): void => {}];
  const work = async (): Promise<void> => {
    for (let next = queue.shift(); next; next = queue.shift()) {
      const { spec, mayPass } = next;
      // With nothing due, nothing here waits, and a manager's server would not get to answer a request.
      if (done > 0) await new Promise(setImmediate);
      if (stopped || signal?.aborted || shouldStop()) return;
      const result = await handle(spec, mayPass).catch((error: unknown) => failure(spec.alias, error));
      if (!result) {
        queue.push({ spec, mayPass: false });
        continue;
      }
      onResult(result);
      stopped ||= result.error !== undefined && !settings.keepGoing;
      hide();
      done++;
      if (specs.length > 1) hide = log.show(`${done} of ${plural(specs.length, 'certificate')} done`);
    }
  };
  await Promise.all(Array.from({ length: concurrencyOf(settings, specs) }, work));
  hide();
  if (stopped && done < specs.length) log.warn('stopped at the first failure, since keep_going is off');
}

export function concurrencyOf({ concurrency }: RunSettings, specs: readonly { settings: HookSettings }[]): number {
  // Existing program hooks assume one certificate at a time.
  const hasProgram = specs.some(({ settings }) => settings.hook.some(({ kind }) => kind !== 'module'));
  return concurrency ?? (hasProgram ? 1 : DEFAULT_CONCURRENCY);
}
