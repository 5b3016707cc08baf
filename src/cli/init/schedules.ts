// What runs `acme renew`: a cron line, units of our own, or the package's timer.
// Cron's PATH has no Node and its working directory no config, so every path is written out.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { basename, dirname } from 'node:path';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { makeFolder, PUBLIC, readText, writeDurably } from '../../base/fs/disk.ts';
import { ownCommand } from '../../base/self.ts';
import { HOUR, MINUTE, SECOND } from '../../base/time.ts';
import { CRON_IS_STOPPED, isCronStopped } from '../../diagnosis/cron.ts';
import { quote } from '../../hooks/shell.ts';
import { describeInterval } from '../../renewal/plan/schedule.ts';
import { findProgram, hasSystemd, run } from '../../web-servers/control.ts';

/** The config that the package's timer renews. */
export const PACKAGE_CONFIG = '/etc/acme/config.yaml';

const PACKAGE_UNITS = ['/lib/systemd/system/acme.service', '/usr/lib/systemd/system/acme.service'];

const DROP_IN = '/etc/systemd/system/acme.timer.d/interval.conf';

/** What is to be scheduled. */
export interface Job {
  configFile: string;
  /** Unknown while the settings cannot be read. */
  certsDir?: string;
  /** Shorter than usual for certificates that live for hours. */
  interval: number;
  user: string;
}

/** As the package's timer has it. */
export const USUAL_INTERVAL = 12 * HOUR;

function renewCommand(configFile: string): string[] {
  return [...ownCommand(), 'renew', '--config', configFile];
}

/** The minutes and hours of the runs. They are this machine's own, so that the CA is not asked by everyone on the hour. */
function randomTimes(interval: number): { minutes: string; hours: string } {
  const every = (step: number, end: number): string => {
    const first = randomInt(step);
    return Array.from({ length: end / step }, (_, index) => first + index * step).join(',');
  };
  if (interval < HOUR) return { minutes: interval > MINUTE ? every(interval / MINUTE, 60) : '*', hours: '*' };
  return { minutes: String(randomInt(1, 60)), hours: interval > HOUR ? every(interval / HOUR, 24) : '*' };
}

function timerSettings(interval: number): string {
  const { minutes, hours } = randomTimes(interval);
  return `OnCalendar=*-*-* ${hours}:${minutes.replace(/^\d$/, '0$&')}\nRandomizedDelaySec=${Math.min(interval / 6, 10 * MINUTE) / SECOND}`;
}

/** Has the package's timer run more often. The empty value drops its own times. */
function timerDropIn(interval: number): string {
  return `[Timer]\nOnCalendar=\n${timerSettings(interval)}\n`;
}

function cronWords(words: string[]): string {
  // Cron takes % for a line break, even in quotes, unless a backslash stands before it.
  return words.map(quote).join(' ').replaceAll('%', "'\\%'");
}

export function cronLine({ configFile, interval }: Job): string {
  const { minutes, hours } = randomTimes(interval);
  return `${minutes} ${hours} * * * ${cronWords([...renewCommand(configFile), '--quiet'])}`;
}

function hasPackageUnit(): boolean {
  return PACKAGE_UNITS.some((file) => readText(file) !== undefined);
}

/** A unit in /etc hides the package's of the same name, and the config that it renews would run out unnoticed. */
export function systemdUnits({ configFile, interval, user }: Job): string {
  if (hasPackageUnit() && configFile === PACKAGE_CONFIG) {
    if (interval < USUAL_INTERVAL) {
      return `# ${DROP_IN}\n${timerDropIn(interval)}\n# Then: systemctl daemon-reload && systemctl enable --now acme.timer`;
    }
    return `# The package's acme.timer renews ${PACKAGE_CONFIG}, so it needs no units of its own.
# To be sure that it runs: systemctl enable --now acme.timer`;
  }
  const ownName = `${basename(dirname(configFile))}-${basename(configFile)}`
    .replace(/\.ya?ml$/, '')
    .replace(/[^\w-]+/g, '_');
  const unit = hasPackageUnit() ? `acme-${ownName}` : 'acme';
  const why = hasPackageUnit() ? `# The name acme.service is the package's, which renews ${PACKAGE_CONFIG}.\n\n` : '';
  const word = (text: string): string =>
    /^[\w@+:,./-]+$/.test(text) ? text : JSON.stringify(text).replace(/[%$]/g, '$&$&');
  return `${why}# /etc/systemd/system/${unit}.service
[Unit]
Description=Renew TLS certificates
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
Type=oneshot
User=${user}
ExecStart=${renewCommand(configFile).map(word).join(' ')}
# A server that a hook or after_order starts must outlive the run.
KillMode=process

# /etc/systemd/system/${unit}.timer
[Unit]
Description=Renew TLS certificates ${describeInterval(interval)}

[Timer]
${timerSettings(interval)}
Persistent=true

[Install]
WantedBy=timers.target

# Then: systemctl enable --now ${unit}.timer`;
}

/** By acme.timer if that renews this config, and else by this user's crontab. A second call adds nothing. */
export async function installSchedule(job: Job, { log }: Context): Promise<void> {
  const { configFile, interval, user } = job;
  if (await isRenewedByTimer(configFile)) {
    if (interval < USUAL_INTERVAL && readText(DROP_IN) === undefined) {
      await makeFolder(dirname(DROP_IN), PUBLIC, 0o755);
      await writeDurably(DROP_IN, timerDropIn(interval), PUBLIC);
      await run('systemctl', ['daemon-reload']);
      log.done(`wrote ${DROP_IN}, since these certificates need a run ${describeInterval(interval)}`);
    }
    const { isOk, output } = await run('systemctl', ['enable', '--now', 'acme.timer']);
    if (!isOk) throw new AcmeError('system', `acme.timer could not be started: ${output.trim()}`);
    return log.done('acme.timer renews the certificates');
  }
  const crontab = findProgram('crontab');
  if (!crontab) {
    const units = hasSystemd() ? `, or have "acme init --systemd --config ${quote(configFile)}" print a timer` : '';
    throw new AcmeError('system', 'nothing will renew the certificates, since there is no cron here', {
      hint: `Install it ("apt install cron")${units}. In a container, run "acme daemon".`,
    });
  }
  const table = readCrontab(crontab);
  const renewal = Buffer.from(` ${cronWords(['renew', '--config', configFile])} `).toString('latin1');
  const existing = table.split('\n').find((line) => !/^\s*#/.test(line) && `${line} `.includes(renewal));
  const line = existing ?? cronLine(job);
  if (!existing) {
    const input = Buffer.concat([Buffer.from(table.replace(/[^\n]$/, '$&\n'), 'latin1'), Buffer.from(`${line}\n`)]);
    const { status, stderr } = spawnSync(crontab, ['-'], { input });
    if (status !== 0) throw new AcmeError('system', `crontab refuses the line "${line}": ${String(stderr).trim()}`);
  }
  log.done(`the crontab of ${user} renews the certificates: ${line}`);
  if (isCronStopped()) log.warn(CRON_IS_STOPPED);
}

/** systemd is asked, since the administrator may have pointed the unit at another config, or masked it. */
async function isRenewedByTimer(configFile: string): Promise<boolean> {
  if (process.getuid?.() !== 0 || !hasSystemd()) return false;
  const { output } = await run('systemctl', ['show', '--property=ExecStart', 'acme.service']);
  return output.includes(` --config ${configFile} `);
}

/** One character for each byte. A table that cannot be read must not pass for an empty one, which we would overwrite. */
function readCrontab(crontab: string): string {
  const { status, stdout, stderr } = spawnSync(crontab, ['-l'], {
    encoding: 'latin1',
    env: { ...process.env, LC_ALL: 'C' },
  });
  if (status === 0) return stdout;
  if (/no crontab for|No such file/.test(stderr)) return '';
  throw new AcmeError('system', `cannot read the crontab: ${String(stderr).trim()}`);
}
