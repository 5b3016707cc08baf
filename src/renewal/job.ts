// A job is one way of calling acme again and again: a cron line, a timer, a daemon. Several may share a store.
import { join, relative } from 'node:path';
import { checksumOf } from '../base/checksum.ts';
import { DAY } from '../base/time.ts';
import { type JobRecord, RunLog } from '../store/runs.ts';
import { expectedGap, recordGap, recordRun } from './plan/schedule.ts';
import type { Configuration, Settings } from './settings.ts';

/** How late a job may be before it counts as stopped. */
const SLACK = 2 * DAY;

type JobSource = Pick<Configuration, 'settings' | 'file' | 'selection'>;

/** A hash of the config file's path and of the certificates chosen from it. Editing the file does not change it. */
export function jobId(config: JobSource, only: readonly string[] = []): string {
  return checksumOf(configOf(config), ...config.selection, ...only);
}

function configOf({ file, settings }: JobSource): string {
  return file ? relative(settings.certsDir, file) : '';
}

export class Job {
  /** As it was when the run began, with any aliases that it has taken over. */
  readonly record: JobRecord;
  readonly #log: RunLog;
  readonly #name: string;
  readonly #config: string;
  readonly #id: string;
  /** The other jobs' records, as they were when the run began. */
  readonly #others: [name: string, record: JobRecord][];

  /** Each config file, and each choice of certificates from it, has a rhythm of its own. */
  constructor(config: JobSource & Pick<Configuration, 'umask'>, only: readonly string[] = []) {
    const { settings, umask } = config;
    this.#log = new RunLog(settings.certsDir, umask);
    this.#config = configOf(config);
    this.#id = jobId(config, only);
    const jobs = this.#log.jobs();
    const known = Object.keys(jobs).find((name) => jobs[name]?.call === this.#id);
    const earlier = legacyName(settings, only);
    // Records of the first release have no id, so the first job that matches one takes it over.
    this.#name = known ?? (jobs[earlier]?.call === undefined ? earlier : this.#id);
    this.record = jobs[this.#name] ?? { times: [] };
    this.#others = Object.entries(jobs).filter(([name]) => name !== this.#name);
  }

  /** The longest that the run after one at `now` may be away. */
  gapAfter(now: number): number {
    const { times, gaps } = this.withRunAt(now);
    return expectedGap(times, gaps);
  }

  /** The failure that was last reported. Another run may have reported one since this began. */
  get notified(): JobRecord['notified'] {
    return this.#log.jobs()[this.#name]?.notified;
  }

  /** The certificates that other jobs go on renewing. With `proven`, a config that has run just once does not count. */
  aliasesOfOthers(now: number, { proven = false } = {}): Set<string> {
    const others = Object.entries(this.#log.jobs()).flatMap(([name, job]) => (name === this.#name ? [] : job));
    const isAlive = (job: JobRecord): boolean =>
      job.times.length > 1
        ? isRunning(job, now)
        : !proven && job.config !== this.#config && now - (job.lastRun ?? 0) < 33 * DAY;
    return new Set(others.filter(isAlive).flatMap(({ aliases = [] }) => aliases));
  }

  /**
   * A job stops when its cron line, its environment or its config's name is changed, and cannot say what it has left
   * behind. This adds what such jobs kept to our own record, as if we had listed it.
   */
  async takeOverStoppedJobs(now: number): Promise<void> {
    for (const [name, job] of this.#others) {
      if (!job.aliases?.length || !this.#hasStopped(job, now)) continue;
      this.record.aliases = [...new Set([...(this.record.aliases ?? []), ...job.aliases])];
      await this.save({ aliases: this.record.aliases });
      await this.#log.saveJob(name, { aliases: [] });
    }
  }

  #hasStopped(job: JobRecord, now: number): boolean {
    if (job.times.length < 2 || isRunning(job, now)) return false;
    // The machine may have been off, so count only from our first run after the one that it missed.
    const gap = expectedGap(job.times);
    const missedSince = this.record.times.find((time) => time > (job.lastRun ?? 0) + gap) ?? now;
    // Its config may now be run by jobs with --only, which do not record what they keep.
    const isSplit = this.#others.some(
      ([, other]) => other.config === job.config && !other.aliases && isRunning(other, now),
    );
    return !isSplit && now - missedSince > Math.min(gap, 7 * DAY) + SLACK;
  }

  withRunAt(now: number): JobRecord {
    const { times, gaps = [], lastRun } = this.record;
    return { times: recordRun(times, now), gaps: recordGap(gaps, lastRun, now), lastRun: now };
  }

  save(change: Partial<JobRecord>): Promise<void> {
    return this.#log.saveJob(this.#name, { ...change, config: this.#config, call: this.#id });
  }
}

export function isRunning({ times, lastRun = 0 }: JobRecord, now: number): boolean {
  return now - lastRun < stoppedAfter(expectedGap(times));
}

/** How long after its last run a job with this gap counts as stopped. */
export function stoppedAfter(gap: number): number {
  return 2 * gap + SLACK;
}

/** The first release told jobs apart by their list of certificates alone. */
function legacyName({ domains = [], domainsTxt, baseDir }: Settings, only: readonly string[]): string {
  const choice = [...domains, ...only];
  return choice.length === 0 && domainsTxt === join(baseDir, 'domains.txt') ? 'all' : checksumOf(domainsTxt, ...choice);
}
