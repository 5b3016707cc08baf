// Both stores find other processes' renewals by asking. PostgreSQL's notifications would need a session of their own,
// which a connection pooler does not give.
import type { Context } from '../base/context.ts';
import { SECOND } from '../base/time.ts';

/** The aliases that others have changed lately, each with a mark that differs from one change to the next. */
export type Marks = Map<string, unknown>;

/** Fulfils `Store.watch`. */
export async function pollChanges(
  read: () => Promise<Marks>,
  onChange: (alias: string) => void,
  context: Context,
): Promise<void> {
  const { log, signal } = context;
  let seen: Marks | undefined;
  let isFailing = false;
  const poll = async (): Promise<void> => {
    if (signal?.aborted) return;
    try {
      const [before, marks] = [seen, await read()];
      [seen, isFailing] = [marks, false];
      for (const [alias, mark] of marks) if (before && before.get(alias) !== mark && !signal?.aborted) onChange(alias);
    } catch (error) {
      if (!isFailing && !signal?.aborted) log.warn(`not hearing of other hosts' renewals: ${log.describe(error)}`);
      // If the very first look fails, whatever a later one finds may be news.
      [seen, isFailing] = [seen ?? new Map(), true];
    }
    setTimeout(poll, SECOND).unref();
  };
  await poll();
}
