// config.yaml and domains.txt, as a person would have written them.
import { Document, isMap, isScalar, Scalar, visit } from 'yaml';
import { printable } from '../base/text.ts';
import type { ConfigValues, OldCertificate, Value } from './model.ts';

type Listed = Pick<OldCertificate, 'alias' | 'set' | 'settings' | 'todos'>;

const COMMANDS = ['before_order', 'after_order', 'reload'];
/** At the top level, these would also apply to certificates that are added later. */
const NEVER_SHARED = [
  ...COMMANDS,
  'install',
  'acme_sh.deploy',
  'hook',
  'hook_chain',
  'enabled',
  'account',
  'wellknown_by_name',
];

export function domainsText(certificates: readonly Listed[]): string {
  const lines = certificates.map(({ alias, set: { names } }) =>
    [...names, ...(alias === names[0] ? [] : ['>', alias])].join(' '),
  );
  return `# One certificate a line.\n${lines.join('\n')}\n`;
}

/** What all certificates have in common is written once, at the top. */
export function configText(origin: string, certificates: readonly Listed[]): string {
  const shared = filter(
    certificates[0]?.settings ?? {},
    (key, value) =>
      !NEVER_SHARED.includes(key) &&
      certificates.every(({ settings }) => JSON.stringify(settings[key]) === JSON.stringify(value)),
  );
  const own = certificates.map(
    ({ alias, settings }) => [alias, nested(filter(settings, (key) => shared[key] === undefined))] as const,
  );
  const document = new Document({ ...nested(shared), certificates: new Map(own) }, { aliasDuplicateObjects: false });
  document.commentBefore = ` Imported from ${printable(origin)}.\n docs/settings.md, which comes with acme, lists every setting.`;
  visit(document, {
    Map(key, map) {
      map.flow = typeof key === 'number';
    },
    Scalar(_, scalar) {
      // Reading a config replaces tabs and unusual spaces, so they survive only as escapes.
      if (/[^\n -~]/.test(String(scalar.value))) scalar.type = Scalar.QUOTE_DOUBLE;
    },
  });
  const section = document.get('certificates');
  for (const [index, { key }] of (isMap(section) ? section.items : []).entries()) {
    if (!isScalar(key)) continue;
    key.spaceBefore = index > 0;
    key.commentBefore = certificates[index]?.todos.map((todo) => ` To do: ${printable(todo)}`).join('\n');
  }
  const text = document.toString({ lineWidth: 0, doubleQuotedAsJSON: true });
  return text.replace(/[\u007f-\u00a0\u2000-\u206f\u3000\ufeff]/g, escapeCharacter).replace(/^certificates:/m, '\n$&');
}

function escapeCharacter(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

function filter(settings: ConfigValues, keeps: (key: string, value: Value) => boolean): ConfigValues {
  return Object.fromEntries(
    Object.entries(settings).filter(([key, value]) => value !== undefined && keeps(key, value)),
  );
}

/** The settings as config.yaml has them. */
export function nested(settings: ConfigValues): Record<string, unknown> {
  const root: Record<string, unknown> = {};
  for (const [key, value] of Object.entries(settings)) {
    if (value === undefined) continue;
    const [head = key, inner] = key.split('.');
    const written = escaped(key, value);
    root[head] = inner === undefined ? written : Object.assign({}, root[head], { [inner]: written });
  }
  return root;
}

/** The config puts a variable in place of `${NAME}`, except in commands, unless another $ stands before it. */
export function escaped(key: string, value: unknown): unknown {
  return COMMANDS.includes(key) ? value : literal(value);
}

function literal(value: unknown): unknown {
  if (typeof value === 'string') return value.replace(/\$\{\w+(?::-[^}]*)?\}/g, '$$$&');
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(literal);
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, literal(field)]));
}
