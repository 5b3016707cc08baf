import type { Kinds, ProviderSetting, ValueOf } from '../../challenges/dns/definition.ts';
import { type DeclaredSetting, DNS_PROVIDERS, type SettingName, settingName } from '../../challenges/dns/providers.ts';
import type { ChallengeSettings } from '../../challenges/settings.ts';
import { foldersByName } from '../keyed-types.ts';
import * as t from '../types.ts';
import type { Rows } from './setting.ts';

const KINDS: { [Kind in keyof Kinds]: t.Type<Kinds[Kind]> } = {
  text: t.text,
  word: t.word,
  url: t.url,
  path: t.path,
  server: t.server,
};

/** The keys stay literal, since the exported type of the settings is made of them. */
type ProviderRows = {
  [Setting in DeclaredSetting as SettingName<Setting['key']>]: Setting & { type: t.Type<ValueOf<Setting>> };
};

const PROVIDER_ROWS = Object.fromEntries(
  DNS_PROVIDERS.flatMap(({ settings }) => Object.values<ProviderSetting>(settings)).map((setting) => {
    const { kind } = setting;
    return [settingName(setting), { ...setting, type: typeof kind === 'string' ? KINDS[kind] : t.oneOf(kind) }];
  }),
) as ProviderRows;

export const CHALLENGE = {
  challenge: {
    key: 'challenge',
    variable: 'CHALLENGETYPE',
    flag: '-t, --challenge <type>',
    type: t.word,
    default: 'http-01',
    about: 'http-01, dns-01, dns-account-01 or tls-alpn-01',
  },
  wellknown: {
    key: 'wellknown',
    variable: 'WELLKNOWN',
    flag: '--wellknown <folder>',
    type: t.path,
    shellDefault: '/var/www/dehydrated',
    about: 'The folder served at /.well-known/acme-challenge/',
  },
  wellknownByName: {
    key: 'wellknown_by_name',
    type: foldersByName,
    about: 'The folder for each name that has its own, in place of wellknown',
  },
  listen: {
    key: 'listen',
    flag: '--listen <address>',
    type: t.listen,
    about: 'Answer http-01 or tls-alpn-01 on this address, in place of writing files',
  },
  separateChallenges: {
    key: 'separate_challenges',
    switches: { '-i, --separate-challenges': 'true' },
    global: true,
    type: t.boolean,
    default: 'false',
    about: 'Finish each challenge before starting the next, for a hook that can publish only one',
  },
  dnsProvider: {
    key: 'dns.provider',
    type: t.word,
    about: `${DNS_PROVIDERS.map(({ name }) => name).join(', ')} or a plug-in's; without one, the hook sets the records`,
  },
  dnsNameservers: {
    key: 'dns.nameservers',
    type: t.list(t.server, t.COMMAS),
    default: '',
    about: "Look for the record here, in place of the zone's own servers",
  },
  dnsResolvers: {
    key: 'dns.resolvers',
    type: t.list(t.server, t.COMMAS),
    default: '',
    about: "Use these for other look-ups, in place of the system's",
  },
  dnsTimeout: {
    key: 'dns.timeout',
    type: t.wait,
    shellDefault: '0',
    about:
      'How long to wait for the record before letting the CA try; unset, 180 seconds, or 15 if no name server answers; 0 leaves waiting to the hook',
  },
  dnsSettle: {
    key: 'dns.settle',
    type: t.wait,
    about: "The least time between seeing the record and asking the CA; unset, the provider's own, or 0 with a hook",
  },
  ...PROVIDER_ROWS,
} as const satisfies Rows<ChallengeSettings>;
