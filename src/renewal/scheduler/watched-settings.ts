// The settings of a process that stays alive, kept in step with the files that they come from. With a list older than
// its files, the process would reissue a certificate without a name that was added, and never renew a new one.
// The files are polled, since notifications miss network mounts, container volumes and replaced symbolic links.
import { existsSync, readFileSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';
import { checksumOf } from '../../base/checksum.ts';
import { cached, Semaphore } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { type AcmeError, attempt, invalidInput, toAcmeError } from '../../base/errors.ts';
import { isDenied, listFolder } from '../../base/fs/disk.ts';
import { MINUTE, SECOND } from '../../base/time.ts';
import { type Configuration, listedAliases, type Settings } from '../settings.ts';

const POLL_INTERVAL = SECOND / 2;
/** How long changed files must stay as they are before they are read: longer if one looks half saved. */
const QUIET = { usual: 1.5 * SECOND, halfSaved: 6 * SECOND, atMost: MINUTE };

/** The files and folders that one reading of the settings looked at, as they were just before it did. */
export class SourceFiles {
  /** A shell config is a program, and may read files that we do not know of. */
  hasScript = false;
  readonly stamps = new Map<string, Stamp>();

  add(path: string): void {
    cached(this.stamps, path, () => stampOf(path));
  }

  /** After `user` has taken effect, we may no longer see a file that root has read. That is no change. */
  changed(): Stamp[] {
    const stamps = [...this.stamps.keys()].map(stampOf);
    return stamps.filter(({ path, id, isHidden }) => !isHidden && id !== this.stamps.get(path)?.id);
  }

  /** An editor or a script may empty a file, or take it away, and then write it piece by piece. */
  async settle({ clock, signal }: Context): Promise<void> {
    let [last, quiet] = ['', 0];
    for (let waited = 0; waited < QUIET.atMost && !signal?.aborted; waited += POLL_INTERVAL) {
      const changed = this.changed();
      const current = changed.map(({ id }) => id).join();
      [last, quiet] = [current, current === last ? quiet + POLL_INTERVAL : 0];
      if (quiet >= (changed.some((stamp) => this.#looksHalfSaved(stamp)) ? QUIET.halfSaved : QUIET.usual)) return;
      await clock.sleep(POLL_INTERVAL, signal).catch(() => {});
    }
  }

  #looksHalfSaved({ path, files, size }: Stamp): boolean {
    const endsInMidLine = (file: string): boolean => attempt(() => readFileSync(file).at(-1)) !== 0x0a;
    return size < (this.stamps.get(path)?.size ?? 0) || files.some(endsInMidLine);
  }
}

/** A file, or the files in a folder. `id` changes whenever one of them does, or a link on the way to it. */
interface Stamp {
  path: string;
  id: string;
  files: string[];
  size: number;
  isHidden: boolean;
}

function stampOf(path: string): Stamp {
  const statOf = (file: string): Stats | undefined => statSync(file, { throwIfNoEntry: false });
  const stamp: Stamp = { path, id: '', files: [], size: 0, isHidden: false };
  try {
    // Editors keep their swap files beside the real ones.
    const names = statOf(path)?.isDirectory() ? listFolder(path).filter((name) => !name.startsWith('.')) : undefined;
    for (const file of names?.map((name) => join(path, name)) ?? [path]) {
      const stats = attempt(() => statOf(file));
      if (!stats?.isFile()) continue;
      stamp.id += `${file} ${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}\n`;
      stamp.files.push(file);
      stamp.size += stats.size;
    }
  } catch (error) {
    stamp.isHidden = isDenied(error);
  }
  return stamp;
}

/** Reads the settings, and adds each file to `files` before it reads that. Throws if they are wrong. */
export type LoadSettings = (files: SourceFiles) => Promise<Configuration>;

export class WatchedSettings {
  /** The last settings that were right. */
  config: Configuration;
  /** Why the files no longer give right ones. */
  error: AcmeError | undefined;
  /** `config` or `error` has changed since `acknowledgeChange`. */
  hasChanged = false;
  readonly #load: LoadSettings;
  readonly #reading = new Semaphore(1);
  /** Of `config`, and of the last reading, which may have failed. */
  #files: { good: SourceFiles; last: SourceFiles };
  #isConfigNew = false;
  #onChange = (): void => {};

  static async read(load: LoadSettings, first = load): Promise<WatchedSettings> {
    const files = new SourceFiles();
    return new WatchedSettings(load, await first(files), files);
  }

  private constructor(load: LoadSettings, config: Configuration, files: SourceFiles) {
    this.#load = load;
    this.config = config;
    this.#files = { good: files, last: files };
  }

  /** Clears `hasChanged`. Returns whether `config` is new, and not just `error`. */
  acknowledgeChange(): boolean {
    const isConfigNew = this.#isConfigNew;
    this.hasChanged = this.#isConfigNew = false;
    return isConfigNew;
  }

  /** Polls the files, and returns the function that stops it. Thousands of files are polled less often. */
  watch(context: Context, onChange: () => void): () => void {
    this.#onChange = onChange;
    const poll = (): Promise<unknown> => this.refresh(context).then(() => timer.refresh());
    const timer = setTimeout(poll, SECOND * Math.ceil((1 + this.#files.last.stamps.size) / 2000)).unref();
    return () => clearTimeout(timer);
  }

  /**
   * Reads the settings again if their files have changed. Before a run it also reads unchanged files, if they are a shell
   * config, which may depend on anything, or if they were wrong, since the cause may be a missing hook. Never throws.
   */
  refresh(context: Context, occasion?: 'before a run' | 'on request'): Promise<void> {
    const isRequested = occasion === 'on request';
    return this.#reading.run(async () => {
      const [{ last }, oldError] = [this.#files, this.error];
      const areFilesNew = isRequested || last.changed().length > 0;
      if (!areFilesNew && !(occasion && (last.hasScript || oldError || this.config.rejected.length > 0))) return;
      if (areFilesNew && !isRequested) await last.settle(context);
      if (context.signal?.aborted) return;
      const before = this.#fingerprint();
      const error = await this.#read().then(() => undefined, toAcmeError);
      if (error && !areFilesNew && !oldError) {
        // The settings are still those of the files. A vault may be down, or only root may read the config.
        const log = context.log.masking(this.config.secrets);
        this.#files.last = last;
        return log.warn(`the settings are unchanged, but cannot be read again: ${log.describe(error)}`);
      }
      const isNew = !error && (isRequested || oldError !== undefined || before !== this.#fingerprint());
      this.error = error;
      this.#isConfigNew ||= isNew;
      // A start-up hook may write the same list, right or wrong, before every run. That must not cause another run.
      this.hasChanged ||= isNew || isRequested || error?.message !== oldError?.message;
      if (this.hasChanged) this.#onChange();
    });
  }

  async #read(): Promise<void> {
    const [files, { settings }] = [new SourceFiles(), this.config];
    this.#files.last = files;
    const config = await this.#load(files);
    // A manager may start without a list, but losing it must not take every site down.
    const hadList = this.#files.good.stamps.get(settings.domainsTxt)?.id;
    if (hadList && listedAliases(config).length === 0 && !existsSync(config.settings.domainsTxt))
      throw invalidInput(`${config.settings.domainsTxt} does not exist`);
    this.config = config;
    this.#files.good = files;
  }

  /** The config file counts by its stamp, since editing a shell config can mend a hook without changing a setting. */
  #fingerprint(): string {
    const { file = '', settings, certificates, rejected } = this.config;
    const hashes = new Map<Settings, string>();
    // A function's definitions hold every variable of its config, some of which may differ on each reading.
    const hash = (own: Settings): string =>
      cached(hashes, own, () => checksumOf(JSON.stringify(own, (key, value) => (key === 'definitions' ? 0 : value))));
    return checksumOf(
      this.#files.good.stamps.get(file)?.id,
      hash(settings),
      certificates
        .map(({ alias, names, settings }) => `${alias} ${names} ${hash(settings)}`)
        .sort()
        .join(),
      rejected.map(({ error }) => error.message).join(),
    );
  }
}
