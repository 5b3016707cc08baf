import type { SettingName } from '../table.ts';

/** The curl options that have a setting, with the value of those that take no argument. */
const OPTIONS: Record<string, [SettingName, string?]> = {
  '--cacert': ['caBundle'],
  '--proxy': ['proxy'],
  '--socks5': ['proxy'],
  '--socks5-hostname': ['proxy'],
  '--proxy-user': ['proxyUser'],
  '--noproxy': ['noProxy'],
  '--max-time': ['httpTimeout'],
  '--connect-timeout': ['connectTimeout'],
  '--insecure': ['insecure', 'true'],
  '--ipv4': ['ipVersion', '4'],
  '--ipv6': ['ipVersion', '6'],
};

const SHORT: Record<string, string> = {
  x: '--proxy',
  U: '--proxy-user',
  m: '--max-time',
  k: '--insecure',
  4: '--ipv4',
  6: '--ipv6',
};

/** What we do anyway. */
const IMPLIED = /^(-[sSL]|--silent|--show-error|--location|--http1\.1|--tlsv1(\.[012])?)$/;

/** Reads CURL_OPTS, split into words as dehydrated's unquoted use of it does. */
export function readCurlOptions(text: string): { settings: [SettingName, string][]; unknown: string[] } {
  const words = text.split(/\s+/).filter(Boolean);
  const settings: [SettingName, string][] = [];
  const unknown: string[] = [];
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    // Anything else is the argument of an option that we have already named as unknown.
    if (!word.startsWith('-')) continue;
    const isLong = word.startsWith('--');
    const [spelled = '', attached] = isLong ? word.split(/=(.*)/) : [word.slice(0, 2), word.slice(2)];
    const [name, fixed] = OPTIONS[isLong ? spelled : (SHORT[spelled.slice(1)] ?? '')] ?? [];
    if (name) {
      const value = fixed ?? (attached || words.shift()) ?? '';
      // To curl, a time-out of 0 is none. We always have one, so it is the default.
      if (name.endsWith('Timeout') && Number(value) === 0) continue;
      settings.push([name, spelled.startsWith('--socks5') ? `socks5://${value}` : value]);
    } else if (!IMPLIED.test(spelled)) unknown.push(spelled);
    if (!isLong && attached && (fixed || IMPLIED.test(spelled))) words.unshift(`-${attached}`);
  }
  return { settings, unknown };
}
