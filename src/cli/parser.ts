import { Argument, Command, CommanderError, Option } from 'commander';
import { type AcmeError, invalidInput } from '../base/errors.ts';
import { didYouMean } from '../base/spelling.ts';
import { COMMIT, VERSION } from '../base/version.ts';
import type { Flags } from '../config/layer.ts';
import { COMMANDS, COMMON_FLAGS, type Definition, type Flag, namesOf, takesValue } from './definitions.ts';
import { helpFooter, overview } from './help.ts';
import { translate } from './other-clients.ts';
import { findCommand } from './spellings.ts';
import { print } from './streams.ts';

export interface Parsed {
  command: Definition;
  /** The first of `arguments`. */
  argument?: string;
  arguments: string[];
  /** The values of each flag that was given, by its long name. A switch has none. */
  flags: Map<string, string[]>;
  settings: Flags;
}

const NAMES_EXAMPLE = '--domain "example.org www.example.org"';

/** The flags whose value is often several words, and how to write it. */
const QUOTED = new Map([
  ['-d', NAMES_EXAMPLE],
  ['--domain', NAMES_EXAMPLE],
  ['--reload', '--reload "systemctl reload nginx"'],
]);

/** Undefined if the help or the version was asked for, and has been printed. */
export function parse(argv: readonly string[]): Parsed | undefined {
  const { command, words } = findCommand(argv[0] === 'help' ? [...argv.slice(1), '--help'] : argv);
  const flags = new Map<string, string[]>();
  const settings: Flags = {};
  const parser = new Command(command ? `acme ${command.name}` : 'acme')
    .description(command?.about ?? '')
    .configureOutput({ writeOut: print, writeErr: print, outputError: () => {} })
    .exitOverride();

  // An option that is hidden from the help is not suggested for a misspelt one either.
  const wantsHelp = words.some((word) => /^(--help|-[a-z]*h[a-z]*)$/.test(word));
  const add = (flag: Flag, heading: string, isShown = true): void => {
    const option = new Option(flag.spelling, flag.about).helpGroup(heading).hideHelp(wantsHelp && !isShown);
    const long = namesOf(flag).at(-1) ?? '';
    parser
      .addOption(flag.choices ? option.choices(flag.choices) : option)
      .on(`option:${option.name()}`, (value: string) => {
        const values = takesValue(flag) ? [value] : [];
        flags.set(long, [...(flags.get(long) ?? []), ...values]);
        const { name, value: fixed } = flag.setting ?? {};
        if (name) settings[name] = [...(settings[name] ?? []), fixed ?? value];
      });
  };
  for (const flag of command?.flags ?? []) add(flag, 'Options:');
  parser.version(`acme (rehydrated) ${VERSION}, commit ${COMMIT}`, '-v, --version', 'Show the version');
  if (command && wantsHelp) parser.options.at(-1)?.hideHelp();
  for (const flag of neededFlags(command, words)) {
    const isUsual = namesOf(flag).some((name) => command?.shows?.includes(name));
    // Every flag has to be in some help, since not every install has a man page.
    add(flag, isUsual ? 'Options:' : 'Other options, which every command takes:', isUsual || command?.name === 'renew');
  }
  for (const { spelling, choices } of command?.arguments ?? []) {
    parser.addArgument(choices ? new Argument(spelling, 'One of').choices(choices) : new Argument(spelling));
  }
  if (command) parser.addHelpText('after', () => helpFooter(command));
  else listCommands(parser);
  // "-dry-run" would be read as "-d ry-run", and order a certificate for that name.
  const lacksHyphen = words.find(
    (word) => word.startsWith('-') && parser.options.some(({ long }) => long === `-${word}`),
  );
  if (lacksHyphen)
    throw invalidInput(`unknown option '${lacksHyphen}'`, `A long option has two hyphens: -${lacksHyphen}`);

  try {
    parser.parse(words, { from: 'user' });
    if (!command && argv.length > 0) throw invalidInput('no command was given', 'See "acme --help".');
    if (!command) parser.outputHelp();
    return command && { command, argument: parser.args[0], arguments: parser.args, flags, settings };
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return undefined;
    const excess =
      command && error.code === 'commander.excessArguments' && explainExcess(command, words, parser.args.at(-1));
    if (excess) throw excess;
    const [fault = '', ...guess] = error.message.replace(/^error: /, '').split('\n');
    const foreign = command
      ? ['', ...words.filter((word) => !parser.options.some(({ long }) => long === word))]
      : words;
    const advice = error.code === 'commander.unknownOption' ? translate(foreign) : undefined;
    throw advice
      ? invalidInput(fault, advice)
      : invalidInput([fault, ...guess].join(' '), `See "${parser.name()} --help".`);
  }
}

/** Why there are too many arguments, if that can be told. `stray` is the last of them. */
function explainExcess(command: Definition, words: readonly string[], stray = ''): AcmeError | undefined {
  if (/^[–—]/.test(stray))
    return invalidInput('an option starts with a long dash', 'Type two hyphens in its place: --');
  const flag = words.slice(0, words.lastIndexOf(stray)).findLast((word) => word.startsWith('-')) ?? '';
  const example = QUOTED.get(flag);
  if (example) return invalidInput(`${flag} is followed by several words`, `Put them in quotes: ${example}`);
  if (command.flags?.some(({ spelling }) => spelling.startsWith('--only'))) {
    return invalidInput(
      `${command.name} takes no argument`,
      'Pick a certificate with --only ALIAS, or give names with --domain.',
    );
  }
  if (command.name === 'init') return invalidInput('init takes no argument', `Give names like this: ${NAMES_EXAMPLE}`);
  return undefined;
}

/** Declaring every flag takes longer than reading the settings. Only the help and a word that is not plain need all. */
function neededFlags(command: Definition | undefined, words: readonly string[]): Flag[] {
  const given = words.filter((word) => word.startsWith('-'));
  const used = given.flatMap((word) => COMMON_FLAGS.find((flag) => namesOf(flag).includes(word)) ?? []);
  return command && used.length === given.length ? [...new Set(used)] : COMMON_FLAGS;
}

/** Makes the overview the help, and names a word that is none of them. */
function listCommands(parser: Command): void {
  parser
    .configureHelp({ formatHelp: overview })
    .allowExcessArguments()
    .action(() => {
      const [word] = parser.args;
      if (!word) return;
      const names = COMMANDS.map(({ name }) => name);
      const advice = translate([word]) ?? (didYouMean(word, names).trim() || `Use ${names.join(', ')}.`);
      throw invalidInput(`"${word}" is not a command`, advice);
    });
}
