// The kinds of value that have keys of their own. In a variable they are written as JSON.
import * as v from 'valibot';
import { invalidInput } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import { checkAt } from '../base/user-file.ts';
import { normalizeName } from '../pki/names.ts';
import type { AcmeShTarget, Copy } from '../renewal/settings.ts';
import { SET_FILES } from '../store/layout.ts';
import { mode, oneOf, path, type Shape, type Type, text } from './types.ts';

const FieldsSchema = v.record(v.string(), v.string());

function keyed<T>(label: string, read: (fields: Record<string, string>, dir: string) => T): Type<T> {
  return {
    label,
    hasKeys: true,
    format: (value) =>
      JSON.stringify(value, (key, field) => (key === 'mode' && typeof field === 'number' ? mode.format(field) : field)),
    parse([json = ''], dir) {
      const fields = tryJson(FieldsSchema, json);
      if (!fields) throw invalidInput(`expected ${label}`, 'In a variable, write JSON, with every value in quotes.');
      return read(fields, dir);
    },
  };
}

/** A type whose keys are fixed. The label and config.schema.json list them; `read` checks them. */
function withFields<T>(
  shape: Required<Pick<Shape, 'fields' | 'required'>>,
  read: (fields: Record<string, string>, dir: string) => T,
): Type<T> {
  return { ...keyed(`{ ${Object.keys(shape.fields).join(', ')} }`, read), shape };
}

export const foldersByName = keyed('names, each with a path', (fields, dir) =>
  Object.fromEntries(Object.entries(fields).map(([name, folder]) => [normalizeName(name), path.parse([folder], dir)])),
);

const COPY_FIELDS = { file: oneOf(SET_FILES), to: path, host: text, owner: text, group: text, mode };

export const copy = withFields({ fields: COPY_FIELDS, required: ['file', 'to'] }, (fields, dir): Copy => {
  const { file, to, host, owner, group, mode: bits, ...others } = fields;
  const [unknown] = Object.keys(others);
  if (unknown)
    throw invalidInput(`unknown key "${unknown.slice(0, 80)}"`, 'Use file, to, host, owner, group and mode.');
  if (!file || !to)
    throw invalidInput('a copy needs "file" and "to"', 'Write: { file: privkey.pem, to: /etc/x/tls.key }');
  const field = <T>(key: string, type: Type<T>, value: string): T => checkAt(key, () => type.parse([value], dir));
  const [unfilled] = /^\$\{?\w+\}?|\{domain\}/.exec(to) ?? [];
  if (unfilled) throw invalidInput(`to: ${unfilled} is not filled in`, 'Only {alias} is, and ~ at the start.');
  if (to.endsWith('/')) throw invalidInput(`to: ${to} is a folder`, `Name the file, such as ${to}${file}`);
  return {
    file: field('file', COPY_FIELDS.file, file),
    to: host === undefined ? field('to', path, to) : remotePath(to),
    host: host === undefined ? undefined : checkAt('host', () => checkSshHost(host)),
    owner: owner || undefined,
    group: group || undefined,
    mode: bits ? field('mode', mode, bits) : undefined,
  };
});

/** On another machine, a path that is not absolute starts at the home folder of the login. */
function remotePath(to: string): string {
  return to.startsWith('/') ? to : `./${to.replace(/^[~.]\//, '')}`;
}

/** ssh would take a leading dash for an option, and may hand the name to a shell in a ProxyCommand. */
function checkSshHost(host: string): string {
  if (/^(\w[\w.@-]*@)?(\w[\w.-]*(:\d+)?|[\da-f]*:[\da-f]*:[\da-f:.]*)$/i.test(host)) return host;
  throw invalidInput(
    `"${host.slice(0, 80)}" is not a host`,
    'Write nas, or admin@nas.lan:2222. Options go in ~/.ssh/config.',
  );
}

const TARGET_FIELDS = { script: text, env_file: path };

const target = withFields({ fields: TARGET_FIELDS, required: ['script'] }, (fields, dir): AcmeShTarget => {
  const { script = '', env_file: envFile, ...others } = fields;
  const [unknown] = Object.keys(others);
  if (unknown)
    throw invalidInput(`unknown key "${unknown.slice(0, 80)}"`, 'Use script, and put its variables in env_file.');
  const name = /^(\w+)(?:\.sh)?$/.exec(script)?.[1];
  if (!name)
    throw invalidInput(
      '"script" must be the name of a deploy script',
      'Write: { script: synology_dsm, env_file: nas.env }',
    );
  return { script: name, envFile: envFile ? path.parse([envFile], dir) : undefined };
});

export const acmeShTarget: Type<AcmeShTarget> = {
  ...target,
  format: ({ script, envFile }) => JSON.stringify({ script, env_file: envFile }),
};
