import { cached } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { type AcmeError, toAcmeError } from '../../base/errors.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { failed, reloaded } from '../../store/transitions.ts';
import { failureWithoutPause } from '../plan/hold.ts';
import type { Result } from '../result.ts';
import type { DeploySettings, HookSettings } from '../settings.ts';
import { deployFingerprint } from './deploy.ts';

export interface Reloading<Settings> {
  spec: { settings: Settings };
  certificate: StoredCertificate;
  /** Gets the command's failure. */
  result: Result;
}

/** Runs each `reload` command once, for all the certificates that owe it. One that has left the settings is owed no longer. */
export async function reloadAll<Settings extends DeploySettings & HookSettings>(
  handled: readonly Reloading<Settings>[],
  runCommand: (command: string, settings: Settings) => Promise<void>,
  { clock, log, signal }: Context,
): Promise<void> {
  const run = async (command: string, settings: Settings): Promise<AcmeError | undefined> => {
    try {
      await runCommand(command, settings);
      return undefined;
    } catch (error) {
      log.error(`${log.describe(error)}; it will be tried again on the next run`);
      return toAcmeError(error);
    }
  };
  const outcomes = new Map<string, Promise<AcmeError | undefined>>();
  for (const {
    spec: { settings },
    certificate,
    result,
  } of handled) {
    const { reload: command } = settings;
    if (!certificate.state.live?.reloadOwed || (signal?.aborted && !outcomes.has(command ?? ''))) continue;
    const failure = command ? await cached(outcomes, command, () => run(command, settings)) : undefined;
    if (!failure) certificate.apply(reloaded(deployFingerprint(settings)));
    else if (!result.error)
      certificate.apply(failed(failureWithoutPause(certificate.state, clock.now(), log.describe(failure))));
    result.error ??= failure;
    // A full disk must not keep the other commands from running.
    await certificate.save().catch((error: unknown) => {
      log.about(result.alias).error(log.describe(error));
      result.error ??= toAcmeError(error);
    });
  }
}
