// The CAs that we know by name, each with its habits.
import { invalidInput } from '../base/errors.ts';
import { withoutCredentials } from '../base/url.ts';
import type { Ca, CaProvider } from './ca.ts';
import type { Directory } from './resources.ts';

interface Preset extends Ca {
  name: string;
  uri?: string;
  /** Why it can no longer be used. */
  closed?: string;
}

const BUYPASS = 'Buypass stopped issuing certificates in October 2025';

/** SSL.com needs a binding although its directory says it does not. */
const requireBinding = (directory: Directory): Directory => ({
  ...directory,
  meta: { ...directory.meta, externalAccountRequired: true },
});

/** What Let's Encrypt's production and staging CAs share. Both run Boulder. */
const BOULDER: Omit<Ca, 'directoryUrl'> = {
  staging: 'letsencrypt-test',
  noOcsp: true,
  hasReplicas: true,
  policy: {
    profiles: {
      classic: { maxNames: 100 },
      tlsserver: { maxNames: 25 },
      shortlived: { maxNames: 25, takesAddresses: true },
    },
    noCoveredNames: true,
    noNotAfter: true,
    maxLabels: 10,
    keyTypes: ['prime256v1', 'secp384r1', 'rsa-2048', 'rsa-3072', 'rsa-4096'],
    noExampleContact: true,
  },
};

const CONTACT_AND_BINDING = { needsContact: true, needsBinding: true };

export const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';

export const PRESETS: readonly Preset[] = [
  {
    name: 'letsencrypt',
    uri: 'acme://letsencrypt.org',
    directoryUrl: LETS_ENCRYPT,
    ...BOULDER,
    orderLimit: 300,
  },
  {
    name: 'letsencrypt-test',
    uri: 'acme://letsencrypt.org/staging',
    directoryUrl: 'https://acme-staging-v02.api.letsencrypt.org/directory',
    ...BOULDER,
    isStaging: true,
    orderLimit: 1500,
    rate: { perSecond: 20, burst: 20 },
  },
  {
    name: 'zerossl',
    uri: 'acme://zerossl.com',
    directoryUrl: 'https://acme.zerossl.com/v2/DV90',
    bindingUrl: 'https://api.zerossl.com/acme/eab-credentials-email',
    // It turns away more than about 7 requests a second.
    rate: { perSecond: 5, burst: 1 },
  },
  // Google's staging twin needs a binding of its own, so a dry run cannot register there by itself.
  {
    name: 'google',
    uri: 'acme://pki.goog',
    directoryUrl: 'https://dv.acme-v02.api.pki.goog/directory',
    policy: CONTACT_AND_BINDING,
  },
  {
    name: 'google-test',
    uri: 'acme://pki.goog/staging',
    directoryUrl: 'https://dv.acme-v02.test-api.pki.goog/directory',
    policy: CONTACT_AND_BINDING,
    staging: 'google-test',
    isStaging: true,
  },
  {
    name: 'sslcom',
    uri: 'acme://ssl.com',
    directoryUrl: 'https://acme.ssl.com/sslcom-dv-ecc',
    amendDirectory: requireBinding,
    policy: CONTACT_AND_BINDING,
  },
  {
    name: 'sslcom-rsa',
    uri: 'acme://ssl.com/rsa',
    directoryUrl: 'https://acme.ssl.com/sslcom-dv-rsa',
    amendDirectory: requireBinding,
    policy: CONTACT_AND_BINDING,
  },
  {
    name: 'actalis',
    uri: 'acme://actalis.com',
    directoryUrl: 'https://acme-api.actalis.com/acme/directory',
    policy: { needsBinding: true },
  },
  { name: 'pebble', directoryUrl: 'https://localhost:14000/dir' },
  {
    name: 'buypass',
    uri: 'acme://buypass.com',
    directoryUrl: 'https://api.buypass.com/acme/directory',
    closed: BUYPASS,
  },
  { name: 'buypass-test', directoryUrl: 'https://api.test4.buypass.no/acme/directory', closed: BUYPASS },
];

function presetProvider({ name, uri, closed, ...ca }: Preset): CaProvider {
  return {
    name,
    accepts: ({ href }) => href === ca.directoryUrl || href.replace(/\/$/, '') === uri,
    resolve() {
      if (closed) throw invalidInput(closed, 'Choose another CA, such as letsencrypt.');
      return ca;
    },
  };
}

/** `acme://pebble[/host][:port]` */
const pebble: CaProvider = {
  name: 'pebble',
  accepts: ({ href }) => /^acme:\/\/pebble(:\d+)?(\/[^/]*)?\/?$/.test(href),
  resolve({ port, pathname }) {
    const host = pathname.replaceAll('/', '') || 'localhost';
    return { directoryUrl: `https://${/:\d+$/.test(host) ? host : `${host}:${port || 14000}`}/dir` };
  },
};

const BUILT_IN_PROVIDERS: readonly CaProvider[] = [...PRESETS.map(presetProvider), pebble];

/** Finds the CA for a preset's name, an `acme://` URI or a directory URL. */
export function resolveCa(text: string, providers: readonly CaProvider[] = []): Ca {
  const bare = withoutCredentials(text);
  const ca = findCa(bare, providers);
  return bare === text ? ca : { ...ca, urlWithCredentials: text };
}

function findCa(text: string, providers: readonly CaProvider[]): Ca {
  const spelled = PRESETS.find(({ name }) => name === text.toLowerCase())?.directoryUrl ?? text;
  if (!/^(acme|https?):\/\//i.test(spelled) || !URL.canParse(spelled)) {
    const names = PRESETS.flatMap(({ name, closed }) => (closed ? [] : name));
    throw invalidInput(`"${text}" is not a known CA`, `Use a directory URL, an acme:// URI, or ${names.join(', ')}.`);
  }
  const uri = new URL(spelled);
  const [provider, rival] = [...BUILT_IN_PROVIDERS, ...providers].filter((candidate) => candidate.accepts(uri));
  if (provider && rival) {
    throw invalidInput(`two CA providers accept ${text}: ${provider.name} and ${rival.name}`, 'Remove or narrow one.');
  }
  // The URL stays as it was written, because the account's folder is named after it.
  if (!provider && uri.protocol !== 'acme:') return { directoryUrl: spelled };
  if (!provider) {
    throw invalidInput(`no CA provider accepts ${text}`, 'Use its directory URL, or add a plug-in for it.');
  }
  const ca = provider.resolve(uri);
  if (!/^https?:\/\//.test(ca?.directoryUrl)) {
    throw invalidInput(`the CA provider ${provider.name} gave no directoryUrl for ${text}`);
  }
  return ca;
}
