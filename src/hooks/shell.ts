import { existsSync } from 'node:fs';
import { dirname } from 'node:path';

/** Text as one word of shell code, whatever it contains. */
export function quote(text: string): string {
  return /^[\w@+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/** The config's folder, so that `./reload.sh` means under cron what it meant by hand; unless we may not enter it. */
export function shellFolder(configFile: string | undefined): string | undefined {
  return configFile && existsSync(`${dirname(configFile)}/.`) ? dirname(configFile) : undefined;
}

/** Programs that take no credentials as arguments. Any other might, as `curl -H` and `redis-cli -a` do. */
const TAKES_NO_SECRET =
  /^(\S*\/)?(systemctl|service|rc-service|supervisorctl|nginx|apache2?ctl|postfix|dovecot|(docker|podman)( compose)? (restart|start|stop|kill)|p?kill|killall|cd|ls|cp|mv|rm|ch(own|mod|grp)|touch|test|sleep|exit|true|false)( |$)/;
const PLAIN_WORDS = /^[\w@./ -]*$/;

/**
 * A shell command as it may stand in a log, an alert or the state: up to where a secret could begin, and then "…".
 * Undefined for a script of several lines, and where not even the first word is safe to show.
 */
export function shownCommand(command: string): string | undefined {
  if (command.includes('\n')) return undefined;
  let shown = '';
  // Each piece is one command, with the operator in front of it.
  for (const piece of command.split(/(?=;|&&|\|\|)/)) {
    const [, start = '', rest = ''] = /^([;&| ]*(?:sudo (?:-n )?)?)(.*)/.exec(piece) ?? [];
    const [program = ''] = /^[\w./-]+(?= |$)/.exec(rest) ?? [];
    const isHarmless = rest.trim() === program || (TAKES_NO_SECRET.test(rest) && PLAIN_WORDS.test(rest));
    if (!isHarmless) return shown || program ? `${`${shown}${start}${program}`.trimEnd()} …` : undefined;
    shown += piece;
  }
  return shown;
}
