// The settings page and the man page, from the tables that the command itself runs on.
import { VERSION } from '../src/base/version.ts';
import { COMMANDS, COMMON_FLAGS, SUMMARY } from '../src/cli/definitions.ts';
import { INSTALL_EXAMPLE, otherSpellings } from '../src/cli/help.ts';
import { SECTIONS } from '../src/config/table.ts';

const flagsOf = ({ flag, switches = {} }) => [...(flag ? [flag] : []), ...Object.keys(switches)];

function defaultOf(row, quote) {
  const usual = row.fallback ? `$${row.fallback}` : row.default;
  return [usual && quote(usual), row.shellDefault && `shell config: ${quote(row.shellDefault)}`]
    .filter(Boolean)
    .join('; ');
}

export function settingsPage() {
  const code = (text) => `\`${text}\``;
  const line = (row) => {
    const marks = `${row.secret ? ' †' : ''}${row.global ? ' ‡' : ''}`;
    const spellings = [row.variable ?? [], ...flagsOf(row)].flat().map(code).join(', ');
    const cells = [code(row.key) + marks, row.about, row.type.label, defaultOf(row, code), spellings];
    return `| ${cells.map((cell) => cell.replace(/(?<!`)[*|](?!`)/g, '\\$&')).join(' | ')} |`;
  };
  const tables = Object.entries(SECTIONS).map(([title, rows]) =>
    [
      `## ${title}`,
      '',
      '| key | meaning | value | default | shell variable, flag |',
      '|---|---|---|---|---|',
      ...Object.values(rows).map(line),
    ].join('\n'),
  );
  return `<!-- Generated from src/config/table.ts by "npm run docs". -->
# Settings

[Configuration](configuration.md) says where settings are written and which wins. A key with a dot is nested in
config.yaml. Each is also an environment variable: \`dns.provider\` is \`ACME_DNS_PROVIDER\`.

† A secret. It is masked in output, and can be read from a file named by \`<key>_file\`.
‡ For the whole run. Every other setting can also be given per certificate or per named account.

${tables.join('\n\n')}
`;
}

export function manPage() {
  const roff = (text) => text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replace(/^[.']/, '\\&$&');
  const item = (term, text) => `.TP\n\\fB${roff(term)}\\fR\n${roff(text)}`;
  const flag = ({ spelling, about }) => item(spelling, `${about}.`);
  const command = (definition) => {
    const { name, about, arguments: operands = [], flags = [] } = definition;
    const also = otherSpellings(definition).join(', ');
    const term = [name, ...operands.map(({ choices, spelling }) => choices?.join('|') ?? spelling)].join(' ');
    return [
      item(term, also ? `${about}. Also spelled ${also}.` : `${about}.`),
      ...(flags.length > 0 ? ['.RS', ...flags.map(flag), '.RE'] : []),
    ];
  };
  const setting = (row) => {
    const usual = defaultOf(row, String);
    return item(
      row.variable ? `${row.key} (${row.variable})` : row.key,
      `${row.about}. Value: ${row.type.label}.${usual ? ` Default: ${usual}.` : ''}`,
    );
  };
  return `${[
    `.TH ACME 1 "" "rehydrated ${VERSION}"`,
    '.nh\n.ad l',
    `.SH NAME\nacme \\- ${roff(SUMMARY)}`,
    '.SH SYNOPSIS\n\\fBacme\\fR \\fIcommand\\fR [\\fIoptions\\fR]',
    '.SH COMMANDS',
    ...COMMANDS.flatMap(command),
    '.SH OPTIONS',
    ...COMMON_FLAGS.map(flag),
    '.SH SETTINGS',
    roff(
      'These are the keys of config.yaml, with their names in a shell config. A key with a dot is nested. Each is also an environment variable: dns.provider is ACME_DNS_PROVIDER. A secret can be read from a file named by its key with _file added.',
    ),
    ...Object.entries(SECTIONS).flatMap(([title, rows]) => [`.SS ${title}`, ...Object.values(rows).map(setting)]),
    '.SH EXAMPLES',
    ...COMMANDS.flatMap(({ examples }) => examples.map(([line, purpose]) => item(`acme ${line}`, purpose))),
    `.PP\nTo hand a certificate to services, write in config.yaml:\n.PP\n.nf\n${roff(INSTALL_EXAMPLE)}\n.fi`,
    '.SH FILES',
    roff(
      "Without --config, the first of ./config.yaml, ~/.config/acme/config.yaml, /etc/acme/config.yaml and dehydrated's config.",
    ),
    '.SH EXIT STATUS',
    item('0', 'Done.'),
    item('1', 'Something failed. The other certificates were still handled.'),
    item('2', 'Bad usage or settings. Nothing changed.'),
  ].join('\n')}\n`;
}
