import { abortError } from './errors.ts';

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

/** Times are milliseconds since the epoch. */
export interface Clock {
  now(): number;
  /** Rejects with an `aborted` error as soon as the signal fires. */
  sleep(duration: number, signal?: AbortSignal): Promise<void>;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  sleep: (duration, signal) =>
    new Promise((resolve, reject) => {
      if (signal?.aborted) return reject(abortError(signal));
      const finish = (): void => {
        clearTimeout(timer);
        signal?.removeEventListener('abort', finish);
        if (signal?.aborted) reject(abortError(signal));
        else resolve();
      };
      const timer = setTimeout(finish, Math.max(0, duration));
      signal?.addEventListener('abort', finish);
    }),
};

export function formatDate(time: number): string {
  return new Date(time).toISOString().slice(0, 10);
}

export function formatTime(time: number): string {
  return `${new Date(time).toISOString().slice(0, 19).replace('T', ' ')} UTC`;
}

/** "3 days", "5 hours": the largest unit that fits twice. */
export function formatDuration(duration: number): string {
  const length = Math.abs(duration);
  if (length >= 2 * DAY) return plural(Math.round(length / DAY), 'day');
  if (length >= 2 * HOUR) return plural(Math.round(length / HOUR), 'hour');
  if (length >= 2 * MINUTE) return plural(Math.round(length / MINUTE), 'minute');
  return plural(Math.round(length / SECOND), 'second');
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
