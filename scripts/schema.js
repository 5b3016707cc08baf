// config.schema.json, from the table of settings, for editors that complete and check YAML.
// An editor must not complain of a file that works, so the schema allows every spelling that src/config/yaml/tree.ts does,
// but for keys in upper case. What only the command can know, such as whether a file exists, is left to it.
import { PRESETS } from '../src/acme/presets.ts';
import { DNS_PROVIDERS } from '../src/challenges/dns/providers.ts';
import { SECTIONS } from '../src/config/table.ts';

const ROWS = Object.values(SECTIONS).flatMap(Object.values);

const CAS = PRESETS.filter(({ closed }) => !closed).map(({ name }) => name);

/** What editors offer for the settings that take any word, since a plug-in may add one. */
const SUGGESTIONS = {
  ca: CAS,
  staging_ca: CAS,
  fallback_ca: CAS,
  challenge: ['http-01', 'dns-01', 'dns-account-01', 'tls-alpn-01'],
  'dns.provider': DNS_PROVIDERS.map(({ name }) => name),
};

/** An editor reads 0640 or true as a number or a boolean, where the command reads every value as text. */
const ANY_SCALAR = { type: ['string', 'number', 'boolean', 'null'] };

/** An empty value, or one with a ${VARIABLE}. */
const NOT_KNOWN_YET = [{ type: 'null' }, { type: 'string', pattern: '^(\\s*|~|null)$|\\$\\{' }];

const reference = (name) => ({ $ref: `#/definitions/${name}` });

/** JSON Schema's patterns have no flag for ignoring case. */
const inAnyCase = (word) =>
  String(word)
    .replace(/[.*+?^$|()[\]{}\\]/g, '\\$&')
    .replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);

function scalarSchema({ choices, synonyms = [], range, pattern }, separator) {
  const forms = [];
  if (choices) {
    const word = `(${[...choices, ...synonyms].map(inAnyCase).join('|')})`;
    const words = separator ? `(${word}?(${separator.source}))*${word}?` : word;
    const numbers = synonyms.filter((synonym) => typeof synonym === 'number');
    forms.push({ enum: choices }, { type: 'string', pattern: `^\\s*${words}\\s*$` });
    forms.push(...numbers.map((number) => ({ type: 'integer', minimum: number, maximum: number })));
  }
  if (range)
    forms.push({ type: 'integer', minimum: range[0], maximum: range[1] }, { type: 'string', pattern: '^\\d+$' });
  if (pattern) forms.push({ type: 'number', minimum: 0 }, { type: 'string', pattern: pattern.source });
  return forms.length > 0 ? { anyOf: [...forms, ...NOT_KNOWN_YET] } : ANY_SCALAR;
}

function schemaOf({ shape = {}, hasKeys }, separator) {
  if (shape.item) {
    const item = schemaOf(shape.item, shape.separator);
    return { anyOf: [{ type: 'array', items: item }, item] };
  }
  if (!hasKeys) return scalarSchema(shape, separator);
  const fields = Object.entries(shape.fields ?? {}).map(([key, type]) => [
    key,
    { description: `Value: ${type.label}.`, ...schemaOf(type) },
  ]);
  const keyed = shape.fields
    ? { properties: Object.fromEntries(fields), required: shape.required ?? [], additionalProperties: false }
    : { additionalProperties: ANY_SCALAR };
  // As text, it is JSON.
  return { anyOf: [{ type: 'object', ...keyed }, { type: 'string', pattern: '^\\s*\\{' }, ...NOT_KNOWN_YET] };
}

function definitionsOf(row) {
  const usual = row.fallback ? `$${row.fallback}` : row.default;
  const description = `${row.about}. Value: ${row.type.label}.${usual ? ` Default: ${usual}.` : ''}`;
  const inFile = { description: `The file that holds ${row.key}.`, ...ANY_SCALAR };
  const definition = { description, examples: SUGGESTIONS[row.key], ...schemaOf(row.type) };
  return [[row.key, definition], ...(row.secret ? [[`${row.key}_file`, inFile]] : [])];
}

const mapping = (properties) => ({ type: ['object', 'null'], properties, additionalProperties: false });

/** `dns.provider` may be written nested, or as one key. Editors offer only the first. */
function propertiesOf(rows) {
  const properties = {};
  for (const [key] of rows.flatMap(definitionsOf)) {
    const [group, inner] = key.split('.');
    if (inner === undefined) {
      properties[key] = reference(key);
      continue;
    }
    properties[group] ??= mapping({});
    properties[group].properties[inner] = reference(key);
    properties[key] = { allOf: [reference(key)], doNotSuggest: true };
  }
  return properties;
}

export function configSchema() {
  const section = (description) => ({ description, type: ['object', 'null'], additionalProperties: reference('own') });
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'config.yaml of rehydrated',
    ...mapping({
      ...propertiesOf(ROWS),
      accounts: section('Named accounts, each with settings of its own.'),
      certificates: section('Settings for single certificates, by alias.'),
    }),
    patternProperties: { '^x-': { description: 'Ignored: a place for YAML anchors.' } },
    definitions: {
      ...Object.fromEntries(ROWS.flatMap(definitionsOf)),
      own: mapping(propertiesOf(ROWS.filter((row) => !row.global))),
    },
  };
}
