// certs/.runs.json: what the jobs on this host remember from one run to the next.
import { join } from 'node:path';
import * as v from 'valibot';
import { Semaphore } from '../base/concurrency.ts';
import { attempt } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import { DAY } from '../base/time.ts';
import { readBookkeeping, writeBookkeeping } from './files/bookkeeping.ts';

/** Beyond this many jobs, those that have stopped are forgotten. A job that may run again never is. */
const MANY_JOBS = 32;

const JobSchema = v.object({
  /** When it ran, oldest first. Runs that were close together count as one. */
  times: v.array(v.number()),
  lastRun: v.optional(v.number()),
  /** The longest recent times between two runs, which `times` is too coarse to tell for a frequent job. */
  gaps: v.optional(v.array(v.object({ at: v.number(), length: v.number() }))),
  /** Its config file, as seen from certs_dir. */
  config: v.optional(v.string()),
  /** The job's id: a hash of that file's path and of the certificates chosen from it. */
  call: v.optional(v.string()),
  /** The certificates that it keeps. */
  aliases: v.optional(v.array(v.string())),
  /** Warnings of a stale certificate that `notify_url` has yet to accept. */
  staleNotices: v.optional(v.array(v.string())),
  /** The failure that `notify_url` last heard of. */
  notified: v.optional(v.object({ at: v.number(), aliases: v.array(v.string()) })),
});

/** An `after_order` that has yet to pass: its checksum, and whose it is, in case it is edited. */
const OwedCommandSchema = v.object({ checksum: v.string(), call: v.string(), alias: v.string() });

const RunsSchema = v.object({
  version: v.literal(1),
  jobs: v.record(v.string(), JobSchema),
  owedCommands: v.optional(v.array(OwedCommandSchema)),
});

export type JobRecord = v.InferOutput<typeof JobSchema>;
export type OwedCommand = v.InferOutput<typeof OwedCommandSchema>;
type Runs = v.InferOutput<typeof RunsSchema>;

/** Each use reads the file afresh, since a run that is locked out writes to it too. One that cannot be read is empty. */
export class RunLog {
  readonly #file: string;
  readonly #umask: number | undefined;
  readonly #writing = new Semaphore(1);

  constructor(certsDir: string, umask?: number) {
    this.#file = join(certsDir, '.runs.json');
    this.#umask = umask;
  }

  jobs(): Record<string, JobRecord> {
    return attempt(() => this.#read().jobs) ?? {};
  }

  owedCommands(): OwedCommand[] {
    return attempt(() => this.#read().owedCommands) ?? [];
  }

  saveJob(name: string, change: Partial<JobRecord>): Promise<void> {
    return this.#change(({ jobs: { [name]: job = { times: [] }, ...others }, ...runs }) => ({
      ...runs,
      jobs: { ...withoutStopped(others, change.lastRun), [name]: { ...job, ...change } },
    }));
  }

  saveOwedCommands(change: (owed: OwedCommand[]) => OwedCommand[]): Promise<void> {
    return this.#change((runs) => ({ ...runs, owedCommands: change(runs.owedCommands ?? []) }));
  }

  #read(): Runs {
    return tryJson(RunsSchema, readBookkeeping(this.#file) ?? '') ?? { version: 1, jobs: {} };
  }

  #change(change: (runs: Runs) => Runs): Promise<void> {
    return this.#writing.run(() =>
      writeBookkeeping(this.#file, `${JSON.stringify(change(this.#read()))}\n`, this.#umask),
    );
  }
}

/** A call that has been made once may be a monthly job's first run, so it gets two months. Any other gets over a year. */
function withoutStopped(jobs: Runs['jobs'], now = 0): Runs['jobs'] {
  const mayRunAgain = ({ times, lastRun, notified }: JobRecord): boolean =>
    now - Math.max(lastRun ?? 0, notified?.at ?? 0, ...times) < (times.length > 1 ? 400 : 66) * DAY;
  const all = Object.entries(jobs);
  return all.length < MANY_JOBS ? jobs : Object.fromEntries(all.filter(([, job]) => mayRunAgain(job)));
}
