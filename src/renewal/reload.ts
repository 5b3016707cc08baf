import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { type AcmeError, toAcmeError } from '../base/errors.ts';
import { recordFailure } from './failure.ts';
import type { Run } from './run.ts';
import type { Configuration } from './settings.ts';
import type { Task } from './task.ts';

export interface Reload {
  task: Task;
  result: { error?: AcmeError };
}

/** The config's folder, so that `./reload.sh` means under cron what it meant by hand; unless we may not enter it. */
export function reloadFolder({ file }: Configuration): string | undefined {
  return file && existsSync(`${dirname(file)}/.`) ? dirname(file) : undefined;
}

/** Runs a command once for all the certificates that owe it. One that has left the settings is owed no longer. */
export async function reload(run: Run, command: string, owing: Reload[]): Promise<void> {
  let failure: AcmeError | undefined;
  try {
    if (command) {
      const where = { cwd: reloadFolder(run.config), timeout: owing[0]?.task.spec.settings.hookTimeout };
      await run.hooks().runShell(command, where, run.context);
      run.context.log.done(`ran ${command}`);
    }
  } catch (error) {
    failure = toAcmeError(error);
    run.context.log.error(`${run.describe(failure)}; it will be tried again on the next run`);
  }
  for (const { task, result } of owing) {
    if (failure && !result.error) recordFailure(task, failure, false);
    if (!failure && task.store.state.live) task.store.state.live.reloadOwed = undefined;
    result.error ??= failure;
    // A full disk must not keep the other commands from running.
    await task.store.save(task.access).catch((error: unknown) => {
      task.context.log.error(run.describe(error));
      result.error ??= toAcmeError(error);
    });
  }
}
