// The kinds of value that settings have: how each is read from text, and written back.
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import * as v from 'valibot';
import { PRESETS } from '../acme/presets.ts';
import { invalidInput } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import { DAY, HOUR, MINUTE, SECOND } from '../base/time.ts';
import { encodeCredentials, withoutCredentials } from '../base/url.ts';
import type { Listen } from '../challenges/listeners.ts';
import type { HookSpec } from '../hooks/events.ts';
import { hookAt } from '../hooks/program.ts';
import { mailSettingsOf } from '../monitoring/settings.ts';
import { type Address, formatAddress, parseAddress } from '../net/address.ts';
import { type Endpoint, formatEndpoint, parseEndpoint } from '../net/endpoint.ts';
import { checkAlias, checkNestedAlias } from './domains/domains-txt.ts';

export interface Type<T> {
  /** For the reference page and for errors. */
  label: string;
  /** `dir` is what a relative path is relative to. Only a list is given more than one text. */
  parse(texts: string[], dir: string): T;
  format(value: T): string;
  isList?: boolean;
  /** Its values have keys of their own, and reach `parse` as JSON. */
  hasKeys?: boolean;
  shape?: Shape;
}

/** What config.schema.json tells an editor of a type. With none, the editor takes any single value. */
export interface Shape {
  /** The values to offer. They and their `synonyms` may be written in any case. */
  choices?: readonly (string | boolean)[];
  synonyms?: readonly (string | number)[];
  /** The least and the greatest whole number. */
  range?: [number, number];
  pattern?: RegExp;
  /** Of a list. */
  item?: Type<unknown>;
  separator?: RegExp;
  /** Of a value with fixed keys. */
  fields?: Record<string, Type<unknown>>;
  required?: string[];
}

export const COMMAS = /[\s,]+/;

/** `read` returns undefined for a text that does not fit. */
function scalar<T>(
  label: string,
  read: (text: string, dir: string) => T | undefined,
  format: (value: T) => string = String,
): Type<T> {
  return {
    label,
    format,
    parse([text = ''], dir) {
      const value = read(text, dir);
      if (value === undefined) throw invalidInput(`expected ${label}, not "${withoutCredentials(text).slice(0, 80)}"`);
      return value;
    },
  };
}

/** A YAML list, a repeated flag, or one text that `separator` splits. Values with keys come as a JSON array. */
export function list<T>(item: Type<T>, separator?: RegExp): Type<T[]> {
  return {
    label: `list, each ${item.label}`,
    isList: true,
    hasKeys: item.hasKeys,
    shape: { item, separator },
    parse: (texts, dir) =>
      texts
        .flatMap((text) => (separator ? text.split(separator) : item.hasKeys ? itemsOfArray(text) : text))
        .flatMap((text) => (text ? [item.parse([text], dir)] : [])),
    format(values) {
      const texts = values.map(item.format);
      return item.hasKeys && texts.length > 1 ? `[${texts.join(',')}]` : texts.join(' ');
    },
  };
}

function itemsOfArray(text: string): string[] {
  return tryJson(v.array(v.unknown()), text)?.map((item) => JSON.stringify(item)) ?? [text];
}

export function oneOf<const T extends string>(choices: readonly T[], synonyms: Record<string, T> = {}): Type<T> {
  const known = new Map<string, T>([
    ...choices.map((choice): [string, T] => [choice, choice]),
    ...Object.entries(synonyms),
  ]);
  const type = scalar(`one of ${choices.join(', ')}`, (text) => known.get(text.toLowerCase()));
  return { ...type, shape: { choices, synonyms: Object.keys(synonyms) } };
}

export function integer(least: number, most: number): Type<number> {
  const type = scalar(`a whole number from ${least} to ${most}`, (text) =>
    /^\d+$/.test(text) && Number(text) >= least && Number(text) <= most ? Number(text) : undefined,
  );
  return { ...type, shape: { range: [least, most] } };
}

const UNITS: Record<string, number> = { s: SECOND, m: MINUTE, h: HOUR, d: DAY };
const DURATION = /^(\d+(?:\.\d+)?) ?([smhdSMHD]?)$/;

/** A number alone counts `unit`s. */
function duration(unit: 's' | 'd', longest: number, shortest = 0): Type<number> {
  const label = unit === 's' ? 'seconds, or a duration such as 5m' : 'days, or a duration such as 36h';
  const type = scalar(
    label,
    (text) => {
      const [, amount, suffix] = DURATION.exec(text) ?? [];
      const length = Number(amount) * (UNITS[suffix?.toLowerCase() || unit] ?? Number.NaN);
      return length >= shortest && length <= longest ? length : undefined;
    },
    (length) => String(length / (UNITS[unit] ?? 1)),
  );
  return { ...type, shape: { pattern: DURATION } };
}

const LONGEST_TIMER = 24 * DAY;

export const wait = duration('s', LONGEST_TIMER);
export const timeout = duration('s', LONGEST_TIMER, 1);
export const lifetime = duration('d', 36_500 * DAY, SECOND);

/** dehydrated's 0 means "no limit"; we always have one, so it means the default. A longer one than ours is cut. */
export const timeoutOrDefault: Type<number | undefined> = {
  ...wait,
  parse: (texts, dir) => Math.min(duration('s', Infinity).parse(texts, dir), LONGEST_TIMER) || undefined,
  format: (length) => wait.format(length ?? 0),
};

export const keyAlgorithm = oneOf(['prime256v1', 'secp384r1', 'secp521r1', 'rsa'], {
  'p-256': 'prime256v1',
  'p-384': 'secp384r1',
  'p-521': 'secp521r1',
});
export const keySize = integer(2048, 8192);

export const text = scalar('text', (value) => value);
/** Its variables are left to its shell, where their values stay text. */
export const command = scalar('a shell command', (value) => value);
export const word = scalar('a name', (value) => value.toLowerCase());
export const folderName = scalar('a name', (value) => checkAlias(value.toLowerCase()));
export const alias = scalar('a name', (value) => checkNestedAlias(value.toLowerCase()));
export const suffix = scalar('text without a slash', (value) => (value.includes('/') ? undefined : value));
export const country = scalar('two letters', (value) => (/^[a-z]{2}$/i.test(value) ? value.toUpperCase() : undefined));
export const days = scalar('a number of days', (value) => (/^\d+(\.\d+)?$/.test(value) ? Number(value) : undefined));
export const email = scalar('an e-mail address', (value) => (/^[^\s@<>]+@[^\s@<>]+$/.test(value) ? value : undefined));

export const path = scalar('a path', (value, dir) =>
  value.startsWith('~/') ? join(homedir(), value.slice(2)) : resolve(dir, value),
);

export const boolean: Type<boolean> = {
  ...scalar(
    'true or false',
    (value) => (/^(true|yes|on|1)$/i.test(value) ? true : /^(false|no|off|0)$/i.test(value) ? false : undefined),
    (value) => (value ? 'yes' : 'no'),
  ),
  shape: { choices: [true, false], synonyms: ['yes', 'no', 'on', 'off', 1, 0] },
};

const OCTAL_MODE = /^(0o?)?[0-7]{2,3}$/;

export const mode: Type<number> = {
  ...scalar(
    'an octal mode such as 0640',
    (value) => (OCTAL_MODE.test(value) ? Number.parseInt(value.replace('o', ''), 8) : undefined),
    (value) => value.toString(8).padStart(4, '0'),
  ),
  shape: { pattern: OCTAL_MODE },
};

/** Its error leaves the value out, since that may be a secret. */
function confidential(label: string, expected: string, fits: (value: string) => boolean): Type<string> {
  return {
    ...text,
    label,
    parse([value = '']) {
      if (fits(value)) return value;
      throw invalidInput(`expected ${expected}`);
    },
  };
}

export const url = urlOf('a URL that starts with https:// or http://', /^https?:\/\//);
export const alertUrl = urlOf(
  'a URL such as https://ntfy.sh/TOPIC, or for mail smtp:// or smtps:// as in docs/monitoring.md',
  /^(http|smtp)s?:\/\//,
  mailSettingsOf,
);

/** `check` throws for a URL that it cannot use. */
function urlOf(expected: string, scheme: RegExp, check?: (url: string) => unknown): Type<string> {
  const type = confidential('a URL', expected, (value) => scheme.test(value) && URL.canParse(value));
  return {
    ...type,
    parse(texts, dir) {
      const value = type.parse(texts.map(encodeCredentials), dir);
      check?.(value);
      return value;
    },
  };
}

export const postgresUrl = confidential('a postgres:// URL', 'a URL that starts with postgres://', (value) =>
  /^postgres(ql)?:\/\//.test(value),
);
export const hexKey = confidential('64 hex digits', '64 hex digits', (value) => /^[0-9a-f]{64}$/i.test(value));

/** A closed CA's account can still be reused, so this takes every preset. */
export const directory = scalar(
  'a preset or a directory URL',
  (value) => PRESETS.find(({ name }) => name === value)?.directoryUrl ?? value,
);

export const ipVersion = scalar<4 | 6>('4 or 6', (value) => (value === '4' ? 4 : value === '6' ? 6 : undefined));

export const server = scalar(
  'host[:port]',
  (value) => {
    const address = parseAddress(value, 53);
    return address?.host ? address : undefined;
  },
  formatAddress,
);

export const port = scalar<Address>('[host]:port', (value) => parseAddress(value), formatAddress);

export const listen = scalar<Listen>(
  '[host]:port, or systemd',
  (value) => (value === 'systemd' ? value : parseAddress(value)),
  (value) => (value === 'systemd' ? value : formatAddress(value)),
);

const endpointList = list(
  scalar('a port, host:port, or a URL such as smtp://host:587', parseEndpoint, formatEndpoint),
  COMMAS,
);

export const endpoints: Type<Endpoint[] | 'none'> = {
  ...endpointList,
  label: `none, or a ${endpointList.label}`,
  parse(texts, dir) {
    const all = endpointList.parse(texts, dir);
    // Each of these would be read as the name of a host.
    const isOff = ({ host }: Endpoint): boolean => ['none', 'false', 'no', 'off'].includes(host);
    if (all.some(isOff) && all.length > 1) throw invalidInput('"none" must stand alone');
    return all.some(isOff) ? 'none' : [...new Map(all.map((each) => [formatEndpoint(each), each])).values()];
  },
  format: (value) => (value === 'none' ? value : endpointList.format(value)),
};

export const timeOfDay = scalar(
  'a time such as 03:30',
  (value) => {
    const [, hours, minutes] = /^([01]?\d|2[0-3]):([0-5]\d)$/.exec(value) ?? [];
    return hours ? Number(hours) * HOUR + Number(minutes) * MINUTE : undefined;
  },
  (value) => new Date(value).toISOString().slice(11, 16),
);

/** A bare name that is no file here is looked up on PATH, as a shell would. */
export const hook = scalar<HookSpec>(
  'a program or a JavaScript module',
  (value, dir) => {
    const file = path.parse([value], dir);
    return value.includes('/') || existsSync(file) ? hookAt(file) : { kind: 'program', path: value };
  },
  (value) => (value.kind === 'function' ? value.name : value.path),
);

/** A file, or a package that is installed beside the config. */
export const plugin = scalar('a file or a package', (value, dir) => {
  const file = path.parse([value], dir);
  if (existsSync(file)) return file;
  // Not imported above, since it brings in the ES module loader.
  const { createRequire } = process.getBuiltinModule('node:module');
  try {
    return createRequire(join(dir, 'config')).resolve(value);
  } catch {
    throw invalidInput(`there is no file or package "${value}"`);
  }
});
