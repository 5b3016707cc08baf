// Every command and flag, once. The parser, the help, the completions and the man page all follow from these.
import { SETTING_NAMES, type SettingName, TABLE } from '../config/table.ts';
import { WEB_SERVERS } from '../web-servers/list.ts';

export interface Flag {
  /** In commander's notation: `-f, --config <file>`. */
  spelling: string;
  about: string;
  choices?: string[];
  /** The setting it gives, and the value if it takes no argument. */
  setting?: { name: SettingName; value?: string };
}

export interface Operand {
  /** In commander's notation: `<needed>`, `[optional]`, `<several...>`. */
  spelling: string;
  choices?: string[];
}

export type CommandName =
  | 'init'
  | 'configure'
  | 'register'
  | 'check'
  | 'renew'
  | 'status'
  | 'add'
  | 'remove'
  | 'deploy'
  | 'import'
  | 'daemon'
  | 'bootstrap'
  | 'account'
  | 'revoke'
  | 'sign'
  | 'cleanup'
  | 'terms'
  | 'env'
  | 'completion'
  | 'demo';

export interface Definition {
  name: CommandName;
  about: string;
  arguments?: Operand[];
  flags?: Flag[];
  /** The long names of the common flags that its help shows. It takes the others too. */
  shows?: string[];
  /** Each a command line, and what it is for. */
  examples: [string, string][];
  /** It prints a result that other programs read, so its steps go to standard error. */
  printsResult?: true;
  /** It leaves even a tree of dehydrated's oldest layout as it is. */
  onlyReads?: true;
  /** Another name for it. */
  synonym?: string;
  /** dehydrated's spellings, and the words that each stands for after the command's name. */
  dehydrated?: Record<string, string[]>;
}

export const SUMMARY = 'Gets TLS certificates from an ACME CA and keeps them renewed.';

const ONLY: Flag = { spelling: '--only <alias>', about: 'Only this certificate; may be repeated' };
const REASON: Flag = { spelling: '--reason <reason>', about: 'Why it is revoked, such as keyCompromise or superseded' };
const REDIRECT: Flag = { spelling: '--redirect', about: 'Have the sites redirect HTTP to HTTPS' };
const HTTP_PORT: Flag = { spelling: '--http-port <port>', about: 'The port that the CA validates on, if not 80' };
const RUNNING = ['--config', '--quiet', '--verbose', '--log-format'];

export const COMMANDS: Definition[] = [
  {
    name: 'init',
    about: 'Write a first config; with --now, go all the way',
    flags: [
      ...Object.keys(WEB_SERVERS).map((name) => ({
        spelling: `--${name}`,
        about: `Take the names from ${name}'s sites, and serve them there`,
      })),
      { spelling: '--now', about: 'Go on to a served certificate and a schedule; as root, in /etc/acme' },
      { spelling: '--yes', about: 'Take the defaults in place of asking; this accepts no terms' },
      REDIRECT,
      HTTP_PORT,
      {
        spelling: '--duckdns <subdomain>',
        about: 'Set up for this DuckDNS subdomain; the token is read from DUCKDNS_TOKEN',
      },
      { spelling: '--reload <command>', about: 'The command that makes your services load a new certificate' },
      { spelling: '--cron', about: 'Print a crontab line' },
      { spelling: '--systemd', about: 'Print a systemd service and timer' },
    ],
    shows: [
      '--config',
      '--accept-terms',
      '--domain',
      '--alias',
      '--wellknown',
      '--listen',
      '--challenge',
      '--hook',
      '--contact',
      '--ca',
    ],
    examples: [
      ['init --nginx --accept-terms --now', 'as root: HTTPS for the sites of nginx, kept renewed'],
      ['init --now', 'asks a few questions'],
      ["init --domain example.org --listen :80 --reload 'systemctl reload postfix'", 'asks none'],
    ],
  },
  {
    name: 'configure',
    about: 'Set up HTTPS in the sites of nginx or Apache',
    arguments: [{ spelling: '<server>', choices: Object.keys(WEB_SERVERS) }, { spelling: '[alias...]' }],
    flags: [
      { spelling: '--dry-run', about: 'Only show the changes' },
      { spelling: '--yes', about: 'Make them without asking' },
      REDIRECT,
      { spelling: '--undo', about: 'Take our lines out again' },
    ],
    shows: ['--config'],
    examples: [
      ['configure nginx', 'shows the changes, and asks'],
      ['configure apache shop --undo', 'only for this certificate'],
    ],
  },
  {
    name: 'register',
    about: 'Create the account; needs --accept-terms',
    dehydrated: { '--register': [] },
    shows: ['--config', '--accept-terms', '--contact', '--ca', '--account-name'],
    examples: [['register --accept-terms', 'agrees to the terms that "acme terms" shows']],
  },
  {
    name: 'check',
    about: 'Find what would make a renewal fail, without ordering',
    flags: [ONLY, { spelling: '--notify', about: 'Send a test alert to notify_url' }, HTTP_PORT],
    shows: ['--config', '--verbose'],
    examples: [
      ['check', 'after every change to the settings'],
      ['check --notify', 'proves that an alert reaches you'],
    ],
  },
  {
    name: 'renew',
    about: 'Get the certificates that are missing, changed or due',
    flags: [
      ONLY,
      {
        spelling: '--dry-run',
        about: 'Rehearse at the staging CA, or else at the real one up to finalize; store nothing',
      },
    ],
    dehydrated: { '-c': [], '--cron': [] },
    shows: [
      ...RUNNING,
      '--force',
      '--force-validation',
      '--accept-terms',
      '--domain',
      '--alias',
      '--ca',
      '--challenge',
      '--hook',
    ],
    examples: [
      ['renew --quiet', 'for cron, twice a day'],
      ['renew --only mail --dry-run', 'tries one certificate, and stores nothing'],
    ],
  },
  {
    name: 'status',
    printsResult: true,
    onlyReads: true,
    synonym: 'list',
    about: 'Show every certificate; exits 1 if one needs a person',
    flags: [ONLY, { spelling: '--json', about: 'Print JSON' }],
    shows: ['--config'],
    examples: [
      ['status', 'a table'],
      ['status --json', 'for monitoring'],
    ],
  },
  {
    name: 'add',
    about: 'Add a certificate for these names to domains.txt',
    arguments: [{ spelling: '<name...>' }],
    shows: ['--config', '--alias'],
    examples: [
      ['add example.org www.example.org', 'one certificate, in certs/example.org/'],
      ['add mail.example.org --alias mail', 'in certs/mail/; then run "acme renew"'],
    ],
  },
  {
    name: 'remove',
    about: 'Take a certificate out of domains.txt, and archive it',
    arguments: [{ spelling: '<alias>' }],
    flags: [{ spelling: '--revoke', about: 'Revoke it too' }, REASON],
    shows: ['--config'],
    examples: [
      ['remove mail', 'moves certs/mail/ to archive/mail/'],
      ['remove mail --revoke --reason keyCompromise', 'if its key has got out'],
    ],
  },
  {
    name: 'deploy',
    about: 'Run install, deploy hooks and reload now, without the CA',
    arguments: [{ spelling: '[alias...]' }],
    shows: ['--config', '--quiet'],
    examples: [
      ['deploy', 'proves a new install or reload today'],
      ['deploy mail', 'only this certificate'],
    ],
  },
  {
    name: 'import',
    about: 'Take over the certificates of certbot or acme.sh',
    arguments: [{ spelling: '<client>', choices: ['certbot', 'acme.sh'] }, { spelling: '[folder]' }],
    shows: ['--config'],
    examples: [
      ['import certbot', 'reads /etc/letsencrypt'],
      ['import acme.sh ~/.acme.sh -f /etc/acme/config.yaml', 'writes the config there'],
    ],
  },
  {
    name: 'daemon',
    about: 'Keep running, and renew whenever something is due',
    shows: [...RUNNING, '--accept-terms', '--at', '--wait-for'],
    examples: [
      ['daemon', 'in place of cron'],
      ['daemon --at 03:30', 'renews only at that time of day'],
    ],
  },
  {
    name: 'bootstrap',
    about: 'Put a self-signed placeholder where there is nothing yet',
    flags: [ONLY],
    shows: ['--config'],
    examples: [['bootstrap', 'lets a web server start before its first certificate']],
  },
  {
    name: 'account',
    about: 'Show, update, roll over or deactivate the account',
    arguments: [{ spelling: '[action]', choices: ['show', 'update', 'rollover', 'deactivate'] }],
    dehydrated: { '--account': ['update'], '--deactivate': ['deactivate'] },
    shows: ['--config', '--contact', '--ca', '--account-name'],
    examples: [
      ['account show', 'asks the CA about it'],
      ['account update --contact me@example.org', 'changes its address'],
    ],
  },
  {
    name: 'revoke',
    about: 'Revoke a certificate, named by its alias or its file',
    arguments: [{ spelling: '<certificate>' }],
    flags: [REASON],
    dehydrated: { '-r': [], '--revoke': [] },
    shows: ['--config', '--privkey'],
    examples: [
      ['revoke mail', 'the live certificate of this alias; the next run replaces it'],
      ['revoke cert.pem --privkey privkey.pem --reason keyCompromise', 'needs no account'],
    ],
  },
  {
    name: 'sign',
    printsResult: true,
    about: 'Get a certificate for a given CSR, and print it',
    arguments: [{ spelling: '<file>' }],
    dehydrated: { '-s': [], '--signcsr': [] },
    shows: ['--config', '--full-chain', '--force-validation', '--challenge', '--hook'],
    examples: [['sign request.csr > cert.pem', 'for a key that stays elsewhere']],
  },
  {
    name: 'cleanup',
    about: 'Move the files of earlier certificates to archive/',
    flags: [{ spelling: '--delete', about: 'Delete them instead' }],
    dehydrated: { '-gc': [], '--cleanup': [], '-gcd': ['--delete'], '--cleanup-delete': ['--delete'] },
    shows: ['--config'],
    examples: [['cleanup', 'leaves every live file where it is']],
  },
  {
    name: 'terms',
    about: "Show where the CA's terms of service are",
    dehydrated: { '--display-terms': [] },
    shows: ['--config', '--ca'],
    examples: [['terms --ca zerossl', 'those of another CA']],
  },
  {
    name: 'env',
    printsResult: true,
    onlyReads: true,
    about: 'Print the settings in force, for bash to eval',
    dehydrated: { '-e': [], '--env': [] },
    shows: ['--config'],
    examples: [['env -f /etc/dehydrated/config', 'shows how a config is read']],
  },
  {
    name: 'completion',
    about: 'Print the completion script for a shell',
    arguments: [{ spelling: '<shell>', choices: ['bash', 'zsh', 'fish'] }],
    examples: [['completion bash > ~/.local/share/bash-completion/completions/acme', 'for each new shell']],
  },
  {
    name: 'demo',
    about: 'Get a certificate from a built-in CA, with no set-up',
    examples: [['demo', 'needs no network']],
  },
];

export function commandNamed(word: string | undefined): Definition | undefined {
  return COMMANDS.find(({ name, synonym = name }) => word === name || word === synonym);
}

/** As under dehydrated, every command takes these. */
export const COMMON_FLAGS: Flag[] = [
  { spelling: '-f, --config <file>', about: 'The config file: config.yaml, or a shell config' },
  { spelling: '-q, --quiet', about: 'Print only problems' },
  { spelling: '--verbose', about: 'Print the exchange with the CA too' },
  { spelling: '--log-format <format>', about: 'Print lines of text, or pino records', choices: ['text', 'json'] },
  { spelling: '-x, --force', about: 'Renew even if not due, and despite our own back-off' },
  { spelling: '--force-validation', about: 'With --force, prove control again even if the CA remembers it' },
  { spelling: '--full-chain', about: 'With sign, print the chain too (also -fc)' },
  ...SETTING_NAMES.flatMap((name): Flag[] => {
    const { flag, switches = {}, about } = TABLE[name];
    return [
      ...(flag ? [{ spelling: flag, about, setting: { name } }] : []),
      ...Object.entries(switches).map(([spelling, value]) => ({
        spelling,
        about: value === 'false' ? `Run without ${about.toLowerCase()}` : about,
        setting: { name, value },
      })),
    ];
  }),
];

/** `-f, --config <file>` has the names -f and --config. */
export function namesOf({ spelling }: Flag): string[] {
  return spelling
    .replace(',', '')
    .split(' ')
    .filter((word) => word.startsWith('-'));
}

export function takesValue({ spelling }: Flag): boolean {
  return spelling.endsWith('>');
}
