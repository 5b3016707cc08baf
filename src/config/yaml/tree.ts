// Settings as nested keys: the content of config.yaml, or an object in code.
import { invalidInput } from '../../base/errors.ts';
import { isRecord } from '../../base/json.ts';
import { located } from '../../base/user-file.ts';
import { type Findings, Layer } from '../layer.ts';
import { type Row, SETTING_NAMES, type SettingName, TABLE } from '../table.ts';
import { command, folderName, mode } from '../types.ts';
import { GROUPS, isOutdentedSetting, SECTIONS, unknownKey } from './unknown-key.ts';

type KeyOf<R> = R extends { key: infer Key extends string }
  ? Key | (R extends { secret: true } ? `${Key}_file` : never)
  : never;
type Keyed = Readonly<Record<string, string | number>>;
type Value = string | number | boolean | readonly string[] | Keyed | readonly Keyed[];
type Nested<Key extends string> = {
  [Head in Key extends `${infer Group}.${string}` ? Group : Key]?: Head extends Key
    ? Value
    : { [Inner in Key extends `${Head}.${infer Rest}` ? Rest : never]?: Value };
};
type Own = Nested<KeyOf<Exclude<Row, { global: true }>>>;

/** The settings of config.yaml, as an object. */
export type Config = Nested<KeyOf<Row>> & { accounts?: Record<string, Own>; certificates?: Record<string, Own> };

export interface Tree {
  root: unknown;
  /** The file and line of a key. */
  whereIs(path: string[]): string;
}

export interface TreeLayers {
  main: Layer;
  accounts: Map<string, Layer>;
  certificates: Map<string, { layer: Layer; where(): string }>;
}

const NAMES = new Map(SETTING_NAMES.map((name): [string, SettingName] => [TABLE[name].key, name]));

const EXAMPLES: Record<string, string> = {
  '': 'If this is a shell config, with NAME=value, call the file "config".',
  dns: 'Write: dns: { provider: duckdns }',
  duckdns: 'Write: duckdns: { token_file: duckdns.token }',
};

export function readTree({ root, whereIs }: Tree, dir: string, env: NodeJS.ProcessEnv, findings: Findings): TreeLayers {
  const place = (path: string[]): string => `${whereIs(path)}: ${path.join('.')}`;

  function entriesAt(node: unknown, path: string[]): [string, unknown][] {
    if (isRecord(node)) return Object.entries(node);
    const hint = Array.isArray(node) ? 'Leave out the dash in front of each.' : EXAMPLES[path.at(-1) ?? ''];
    const error = invalidInput('expected keys with values, such as "challenge: dns-01"', hint);
    if (!isEmpty(node)) findings.errors.push(located(path.length > 0 ? place(path) : whereIs(path), error));
    return [];
  }

  function fill(layer: Layer, node: unknown, base: string[], group: string[] = []): Layer {
    const entries = entriesAt(node, [...base, ...group]);
    for (const [index, [written, value]] of entries.entries()) {
      const path = [...base, ...group, written];
      const key = [...group, written].join('.').toLowerCase();
      const where = (): string => place(path);
      const secret = key.endsWith('_file') && !NAMES.has(key) ? NAMES.get(key.slice(0, -5)) : undefined;
      const name = NAMES.get(key) ?? (secret && TABLE[secret].secret ? secret : undefined);
      if (value === undefined || (path.length === 1 && (SECTIONS.includes(key) || key.startsWith('x-')))) continue;
      if (GROUPS.has(key)) fill(layer, value, base, [written]);
      else if (!name) {
        const earlier = entries.slice(0, index).map(([other]) => other.toLowerCase());
        findings.errors.push(located(whereIs(path), unknownKey(key, value, earlier)));
      } else if (TABLE[name].global && base.length > 0) {
        findings.errors.push(located(where(), invalidInput('this belongs at the top level')));
      } else if (name === secret) layer.setFromFile(name, () => textsOf(value, name, env)[0] ?? '', where);
      else layer.set(name, () => textsOf(value, name, env), where);
    }
    return layer;
  }

  const top = entriesAt(root, []);
  const section = (title: string): [string, { layer: Layer; where(): string }][] =>
    top
      .filter(([heading]) => heading.toLowerCase() === title)
      .flatMap(([heading, entries]) =>
        entriesAt(entries, [heading]).map(([written, node]) => ({ path: [heading, written], written, node })),
      )
      .flatMap(({ path, written, node }) => {
        try {
          if (isOutdentedSetting(written.toLowerCase(), node)) {
            const fix = `Indent it further than the name of the ${title.slice(0, -1)} that it belongs to.`;
            throw invalidInput(`the setting "${written}" stands where a name under "${title}" should`, fix);
          }
          if (node === null || node === '') {
            findings.warnings.push(
              `${place(path)} is empty. If the lines below are its settings, indent them further.`,
            );
          }
          const entry = { layer: fill(new Layer(findings, dir), node, path), where: () => place(path) };
          return [[folderName.parse([written], dir), entry]];
        } catch (error) {
          findings.errors.push(located(whereIs(path), error));
          return [];
        }
      });
  return {
    main: fill(new Layer(findings, dir), Object.fromEntries(top), []),
    accounts: new Map(section('accounts').map(([name, { layer }]) => [name, layer])),
    certificates: new Map(section('certificates')),
  };
}

function isEmpty(node: unknown): boolean {
  return node === undefined || node === null || node === '' || node === '~' || node === 'null';
}

function textsOf(value: unknown, name: SettingName, env: NodeJS.ProcessEnv): string[] {
  const { type } = TABLE[name];
  if (Array.isArray(value) && !type.isList) {
    throw invalidInput('expected one value, not a list', type === command ? 'Join the commands with &&.' : undefined);
  }
  return (Array.isArray(value) ? value : [value]).map((item: unknown) => {
    if (isEmpty(item)) return '';
    if (type.hasKeys && typeof item === 'object' && item !== null) {
      const fields = Object.entries(item).map(([key, field]) => [key, fieldText(key, field, env)]);
      return JSON.stringify(Object.fromEntries(fields));
    }
    if (typeof item === 'object' || typeof item === 'function') {
      throw invalidInput(`expected ${type.label}, not further keys`);
    }
    if (typeof item === 'number' && type === mode) return mode.format(item);
    return type === command ? String(item).trim() : expand(String(item), env).trim();
  });
}

function fieldText(key: string, field: unknown, env: NodeJS.ProcessEnv): string {
  if (isEmpty(field)) return '';
  if (typeof field === 'object') throw invalidInput(`${key}: expected one value`, 'Put a value with { } in quotes.');
  return typeof field === 'number' && key === 'mode' ? mode.format(field) : expand(String(field), env).trim();
}

/** `${NAME}` and `${NAME:-default}`; `$${` is a literal `${`. */
function expand(text: string, env: NodeJS.ProcessEnv): string {
  return text.replace(/\$(\$?)\{(\w+)(?::-([^}]*))?\}/g, (whole, escaped: string, name: string, fallback?: string) => {
    if (escaped) return whole.slice(1);
    const value = env[name] || (fallback ?? env[name]);
    if (value !== undefined) return value;
    throw invalidInput(
      `the environment variable ${name} is not set`,
      'Cron does not read your profile; a secret can go in a file, named by its _file key.',
    );
  });
}
