// What a CA is known to refuse, worked out without asking it. Each preset states its own rules.
import { type AcmeError, invalidInput } from '../base/errors.ts';
import { isPrivateAddress } from '../net/ip-ranges.ts';
import { type KeyAlgorithm, type KeyType, keyType } from '../pki/key-type.ts';
import { isIp, isWildcard, withoutWildcard } from '../pki/names.ts';

export interface Policy {
  /** What each profile takes. The first is the default. */
  profiles?: Record<string, { maxNames: number; takesAddresses?: boolean }>;
  /** It refuses a name beside a wildcard that covers it. */
  noCoveredNames?: boolean;
  noNotAfter?: boolean;
  /** It signs only public addresses, and host names of the public DNS with up to this many labels. */
  maxLabels?: number;
  /** The kinds of key that it takes, for certificates and accounts alike. */
  keyTypes?: readonly KeyType[];
  needsContact?: boolean;
  needsBinding?: boolean;
  /** It refuses a contact at example.com, example.net or example.org. */
  noExampleContact?: boolean;
}

interface Ruled {
  policy?: Policy;
  bindingUrl?: string;
}

export interface Wanted {
  names: readonly string[];
  profile?: string;
  notAfter?: unknown;
  keyAlgo?: KeyAlgorithm;
  keySize?: number;
}

/** Why the CA would refuse this order, each with its remedy. */
export function orderRefusals({ policy = {} }: Ruled, wanted: Wanted): AcmeError[] {
  const refusals = [
    ...keyRefusals(policy, wanted.keyAlgo, wanted.keySize, 'key'),
    ...profileRefusals(policy, wanted),
    ...wanted.names.flatMap((name) => nameRefusal(policy, name, wanted.names) ?? []),
  ];
  if (policy.noNotAfter && wanted.notAfter !== undefined) {
    refusals.push(
      invalidInput('this CA refuses an order that asks for a lifetime', 'Remove not_after, and choose a profile.'),
    );
  }
  return refusals;
}

function keyRefusals(
  { keyTypes }: Policy,
  algorithm: KeyAlgorithm | undefined,
  size: number | undefined,
  prefix: string,
): AcmeError[] {
  if (!algorithm || !keyTypes || keyTypes.includes(keyType(algorithm, size ?? 0))) return [];
  const sizes = keyTypes.flatMap((type) => type.split('rsa-')[1] ?? []);
  const curves = keyTypes.filter((type) => !type.startsWith('rsa'));
  const fix =
    algorithm === 'rsa' ? `${prefix}_size to ${sizes.join(', ')}` : `${prefix}_algo to ${curves.join(', ')}, rsa`;
  return [
    invalidInput(`this CA takes no ${keyType(algorithm, size ?? 0)} key`, `Set ${fix.replace(/,(?!.*,)/, ' or')}.`),
  ];
}

function profileRefusals({ profiles = {} }: Policy, { names, profile }: Wanted): AcmeError[] {
  const known = Object.entries(profiles);
  const [title, limits] = known.find(([name]) => name === profile || !profile) ?? [];
  if (!limits) return [];
  const refusals: AcmeError[] = [];
  if (names.length > limits.maxNames) {
    const message = `this CA's ${title} profile takes ${limits.maxNames} names, and here are ${names.length}`;
    refusals.push(invalidInput(message, 'Spread them over several certificates.'));
  }
  const address = names.find((name) => isIp(name) && !isPrivateAddress(name));
  if (address && !limits.takesAddresses) {
    const [other] = known.find(([, { takesAddresses }]) => takesAddresses) ?? [];
    refusals.push(
      invalidInput(
        `this CA's ${title} profile takes no address such as ${address}`,
        other && `Set "profile: ${other}" for this certificate.`,
      ),
    );
  }
  return refusals;
}

function nameRefusal(
  { noCoveredNames, maxLabels }: Policy,
  name: string,
  names: readonly string[],
): AcmeError | undefined {
  if (isIp(name)) {
    if (!maxLabels || !isPrivateAddress(name)) return undefined;
    const fix = 'Remove it. Point a name of yours at it, and get that name with dns-01.';
    return invalidInput(`this CA refuses the private address ${name}, under every profile`, fix);
  }
  const wildcard = name.replace(/^[^.]+/, '*');
  if (noCoveredNames && !isWildcard(name) && names.includes(wildcard)) {
    return invalidInput(`this CA refuses ${name} beside ${wildcard}, which covers it`, `Remove ${name}.`);
  }
  const flaw = maxLabels && flawOf(withoutWildcard(name), maxLabels);
  return flaw ? invalidInput(`this CA refuses ${name}, which ${flaw}`, 'Correct or remove that name.') : undefined;
}

function flawOf(name: string, maxLabels: number): string | undefined {
  const labels = name.split('.');
  if (labels.length < 2 || /\.(local|localdomain|localhost|lan|home|corp|internal|arpa)$/.test(name)) {
    return 'is no name of the public DNS';
  }
  if (labels.length > maxLabels) return `has more than ${maxLabels} labels`;
  if (name.includes('_')) return 'has an underscore';
  return labels.some((label) => /^(?!xn)..--/.test(label))
    ? 'has a label with "--" in third and fourth place'
    : undefined;
}

/** Why the CA would refuse a new account, each with its remedy. */
export function registrationRefusals(
  { policy = {}, bindingUrl }: Ruled,
  {
    contact,
    hasBinding,
    keyAlgo,
    keySize,
  }: { contact: readonly string[]; hasBinding: boolean } & Pick<Wanted, 'keyAlgo' | 'keySize'>,
): AcmeError[] {
  const refusals = keyRefusals(policy, keyAlgo, keySize, 'account_key');
  if (contact.length === 0 && (policy.needsContact || (bindingUrl && !hasBinding))) refusals.push(missingContact());
  if (policy.needsBinding && !hasBinding) {
    refusals.push(
      invalidInput(
        'this CA registers only accounts that are bound to one on its website',
        'Set eab_kid and eab_hmac_key to the values that it gives you.',
      ),
    );
  }
  const example = policy.noExampleContact && contact.find((address) => /@example\.(com|net|org)$/i.test(address));
  if (example) refusals.push(invalidInput(`this CA refuses the contact ${example}`, 'Use your own address, or none.'));
  return refusals;
}

export function missingContact(): AcmeError {
  return invalidInput('this CA registers no account without a contact', 'Set contact to your e-mail address.');
}
