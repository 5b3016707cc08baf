// What makes a certificate due at once, however young it is.
import { LETS_ENCRYPT } from '../../acme/presets.ts';
import { type Inspection, isFromCa, type Origin } from '../../store/state.ts';

export interface Wanted {
  names: readonly string[];
  /** The directory URL. */
  ca: string;
  hasFallbackCa?: boolean;
  /** Only if it was set explicitly. */
  keyType?: string;
  profile?: string;
  renewDays?: number;
  /** It is dehydrated's default, which the user has not chosen and is not warned of. */
  isRenewDaysDefault?: boolean;
  /** A hook supplies the CSR, so the key is not ours to judge. */
  foreignCsr?: boolean;
}

export type Trigger =
  'forced' | 'resume' | 'missing' | 'damaged' | 'placeholder' | 'changed' | 'key-type' | 'skipped' | 'ca' | 'time';

export interface Cause {
  trigger: Trigger;
  reason: string;
}

/** A certificate without an origin counts as ordered with today's settings, so taking over a tree reissues nothing. */
export function causeToReplace(live: Inspection, origin: Origin | undefined, wanted: Wanted): Cause | undefined {
  if (live.facts.selfSigned) return { trigger: 'placeholder', reason: 'the certificate is self-signed' };
  const damage = damageOf(live, wanted.foreignCsr);
  return damage
    ? { trigger: 'damaged', reason: damage }
    : changeOf(live, origin ?? { ...wanted, names: undefined }, wanted);
}

export function damageOf({ key, chain }: Inspection, foreignCsr: boolean | undefined): string | undefined {
  if (key === 'missing' && !foreignCsr) return 'privkey.pem is missing';
  if (key === 'mismatched' && !foreignCsr) return 'privkey.pem does not match the certificate';
  return chain === 'matches' ? undefined : 'fullchain.pem does not match the certificate';
}

function changeOf({ facts }: Inspection, origin: Origin, wanted: Wanted): Cause | undefined {
  const changed = (reason: string): Cause => ({ trigger: 'changed', reason });
  if (wanted.keyType && !wanted.foreignCsr && wanted.keyType !== origin.keyType && wanted.keyType !== facts.keyType) {
    return { trigger: 'key-type', reason: `the key type changed from ${facts.keyType} to ${wanted.keyType}` };
  }
  // A name that the CA added unasked is no change, but one that the user has taken away is.
  const added = without(wanted.names, facts.names);
  const removed = without(origin.names ?? facts.names, wanted.names);
  if (removed.length > 0 || without(added, origin.skipped ?? []).length > 0) {
    return changed(
      `the names changed (${[...added.map((name) => `+${name}`), ...removed.map((name) => `-${name}`)].join(' ')})`,
    );
  }
  if (!isFromCa(origin, wanted.ca)) {
    return changed(`the CA changed from ${origin.ca} to ${wanted.ca}`);
  }
  if (origin.ca === LETS_ENCRYPT && /^(\(STAGING\)|Fake LE)/.test(facts.issuer)) {
    return changed('the certificate is from the staging CA');
  }
  if (wanted.profile && wanted.profile !== origin.profile) return changed(`the profile changed to ${wanted.profile}`);
  return added.length > 0 ? { trigger: 'skipped', reason: `it was issued without ${added.join(' ')}` } : undefined;
}

/** The names that a certificate was likely ordered with, if nothing records them: CAs add `www.`, or drop it. */
export function likelyOrdered(certified: readonly string[], wanted: readonly string[]): string[] {
  const variants = (name: string): string[] => [name, `www.${name}`, name.replace(/^(www|\*)\./, '')];
  return without(certified, without(wanted.flatMap(variants), wanted));
}

export function without(names: readonly string[], others: readonly string[]): string[] {
  return names.filter((name) => !others.includes(name));
}
