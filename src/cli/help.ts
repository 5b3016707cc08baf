// The parts of --help that commander does not make.
import { COMMANDS, type Definition, SUMMARY } from './definitions.ts';

/** In the help of `deploy`, and in the man page. */
export const INSTALL_EXAMPLE = `  certificates:
    mail:                           # the alias
      install:                      # copies that follow each renewal
        - { file: privkey.pem, to: /etc/postfix/tls/mail.key, group: postfix, mode: "0640" }
        - { file: fullchain.pem, to: /etc/postfix/tls/mail.crt, mode: "0644" }
        - { file: combined.pem, to: /etc/haproxy/certs/mail.pem, group: haproxy, mode: "0640" }
      reload: sudo -n systemctl reload postfix haproxy

  If acme does not run as root, it must be able to write to those folders, and
  be a member of those groups. Only root can give a copy another "owner".
  "acme check" says what is missing.`;

const FIRST_STEPS: Definition['examples'] = [
  ['init', 'writes a first config'],
  ['add mail.example.org --alias mail', 'adds a site'],
  ['renew', 'gets whatever is missing or due'],
  ['deploy mail', 'tries its install and reload now'],
  ['remove mail', 'stops renewing it; keeps its files'],
];

const MAIN_OPTIONS = `Options:
  -f, --config <file>   The config file: config.yaml, or a shell config
  -q, --quiet           Print only problems
  --verbose             Print the exchange with the CA too
  -v, --version         Show the version`;

const WHERE_NEXT = `dehydrated's spellings work too, such as "acme --register --accept-terms" and
"acme renew -c". "acme COMMAND --help" shows a command's spellings and options,
"acme renew --help" all that the commands share, and "man acme" every setting.`;

/** The other ways to name a command: ours, then dehydrated's. */
export function otherSpellings({ synonym, dehydrated = {} }: Definition): string[] {
  return [...(synonym ? [synonym] : []), ...Object.keys(dehydrated)];
}

function exampleLines(examples: Definition['examples']): string {
  const width = Math.min(44, Math.max(...examples.map(([line]) => line.length)));
  return examples.map(([line, purpose]) => `  acme ${line.padEnd(width)}  # ${purpose}`).join('\n');
}

/** All of "acme --help", which has to fit one screen of 50 lines. */
export function overview(): string {
  const commands = COMMANDS.map(
    ({ name, about, arguments: [operand] = [] }) => `  ${`${name} ${operand?.spelling ?? ''}`.padEnd(21)} ${about}`,
  );
  return `${[
    'Usage: acme <command> [options]',
    SUMMARY,
    `Commands:\n${commands.join('\n')}`,
    `Examples:\n${exampleLines(FIRST_STEPS)}`,
    MAIN_OPTIONS,
    WHERE_NEXT,
  ].join('\n\n')}\n`;
}

/** What follows the options in a command's help. */
export function helpFooter(command: Definition): string {
  const { name, examples, shows } = command;
  const spellings = otherSpellings(command);
  return [
    `\nExamples:\n${exampleLines(examples)}`,
    ...(name === 'deploy' ? [`What it does is set in config.yaml:\n${INSTALL_EXAMPLE}`] : []),
    ...(spellings.length > 0 ? [`Also spelled: ${spellings.join(', ')}`] : []),
    ...(shows && name !== 'renew' ? ['"acme renew --help" lists the options that every command takes.'] : []),
  ].join('\n\n');
}
