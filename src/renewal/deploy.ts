// What follows a new certificate. Each step is owed until it passes, and is tried again on every run.
import type { LiveState } from '../store/state.ts';
import { certificateEvent, type Task } from './task.ts';

export async function deploy(task: Task, live: LiveState, timestamp: number): Promise<void> {
  const { spec, store, hooks, context } = task;
  if (spec.settings.keyRollover || store.read('privkey.roll.pem') !== undefined) {
    await (await import('./keys.ts')).refreshRolloverKey(task);
  }
  // Owed whatever the hook does: a server may read our files directly, or need reloading after a later success.
  live.reloadOwed = spec.settings.reload ? true : undefined;
  await hooks.emitToAll('deployCert', [{ ...certificateEvent(task), timestamp }], context);
  live.deployOwed = undefined;
}

export async function deployOcsp(task: Task, live: LiveState): Promise<void> {
  const { spec, store, hooks, context } = task;
  const url = store.state.inspection?.facts.ocspUrl;
  if (!spec.settings.ocspFetch || !url) {
    live.ocspOwed = undefined;
    if (!spec.settings.ocspFetch) return;
    const leftover = store.has('ocsp.der') ? '; ocsp.der is out of date, so stop stapling it' : '';
    return context.log.warn(`ocsp_fetch (OCSP_FETCH) is ignored: the certificate names no OCSP responder${leftover}`);
  }
  live.ocspOwed = (await (await import('./ocsp.ts')).refreshOcsp(task, url)) ?? live.ocspOwed;
  if (live.ocspOwed === undefined) return;
  const { domain, alias } = certificateEvent(task);
  const event = { domain, alias, ocspFile: store.paths.live('ocsp.der'), timestamp: live.ocspOwed };
  await hooks.emitToAll('deployOcsp', [event], context);
  live.ocspOwed = undefined;
}
