import { setMaxListeners } from 'node:events';

/** Each request and wait of a run listens to one signal, and Node warns of a leak from the eleventh on. */
export function sharedSignal(signal: AbortSignal): AbortSignal {
  const shared = AbortSignal.any([signal]);
  setMaxListeners(0, shared);
  return shared;
}
