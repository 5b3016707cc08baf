import { messageOf } from '../base/errors.ts';

/** A listener that throws or rejects must not end a renewal or skip a clean-up, nor fail unseen. */
export function callListener(name: string, listener: () => unknown): void {
  (async () => listener())().catch((error: unknown) =>
    warn(`the ${name} listener failed: ${messageOf(error)}`, error instanceof Error ? error.stack : undefined),
  );
}

/** Node prints these unless the application handles or silences them. */
export function warn(message: string, detail?: string): void {
  process.emitWarning(message, { type: 'AcmeWarning', detail });
}
