// The CAs that stand in for a certificate's own: its fallback, and its staging twin.
import type { CaProvider } from '../../acme/ca.ts';
import { resolveCa } from '../../acme/presets.ts';
import { accountStoreOf, type Target } from '../settings.ts';

/** These are written for one CA, and would mean nothing or something else at another. */
const NOT_CARRIED_OVER = { accountKey: undefined, oldCa: undefined, orderLimit: undefined };

export function fallbackOf<T extends Target>(target: T, providers: readonly CaProvider[]): T | undefined {
  const { fallbackCa } = target.settings;
  const ca = fallbackCa ? resolveCa(fallbackCa, providers) : undefined;
  if (!ca || ca.directoryUrl === target.ca.directoryUrl) return undefined;
  const own = { ...NOT_CARRIED_OVER, profile: undefined, notAfter: undefined, preferredChain: undefined };
  return { ...target, ca, isFallback: true, settings: { ...target.settings, ...own } };
}

export function stagingTwinOf<T extends Target>(target: T, providers: readonly CaProvider[]): T | undefined {
  const name = target.settings.stagingCa ?? target.ca.staging;
  if (!name) return undefined;
  const ca = { ...resolveCa(name, providers), isStaging: true };
  if (ca.directoryUrl === target.ca.directoryUrl) return { ...target, ca };
  // Whoever has an account at the real CA has agreed to its terms.
  const acceptTerms = target.settings.acceptTerms || accountStoreOf(target).key !== undefined;
  const own = { ...NOT_CARRIED_OVER, eabKid: undefined, eabHmacKey: undefined, acceptTerms };
  return { ...target, ca, settings: { ...target.settings, ...own } };
}
