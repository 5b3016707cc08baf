// Checking an on-demand name from the database alone. Opening it would copy its folder to this host, and in time every
// host would have a folder for every name.
import { about } from '../../base/context.ts';
import { factsOf, readCertificate } from '../../pki/certificate.ts';
import { openReader } from '../../store/open.ts';
import { type Inspection, isDeployOwed, type State } from '../../store/state.ts';
import { renewalInfoChecked, type Transition } from '../../store/transitions.ts';
import { catchUpClock } from '../issue/ca-clock.ts';
import { refreshRenewalInfo } from '../issue/renewal-info.ts';
import { dependsOnRenewalInfo, type Plan } from '../plan/plan.ts';
import { planFor } from '../planner.ts';
import type { Result } from '../result.ts';
import type { Services } from '../services.ts';
import type { CertificateSpec, Target } from '../settings.ts';

/** The result for a certificate that needs nothing, or undefined if it has to be opened. It writes no file. */
export async function checkInDatabase(
  spec: CertificateSpec,
  fallback: Target | undefined,
  services: Pick<Services, 'store' | 'clock' | 'context' | 'network'>,
): Promise<Result | undefined> {
  const [{ alias, settings }, { store, clock }] = [spec, services];
  const [set, own] = await Promise.all([store.readLive(alias), openReader(settings.certsDir).peek(alias)]);
  const facts = set && factsOf(readCertificate(set.fullchain));
  if (!facts || set.state.live?.serial !== facts.serial || set.state.failure || isDeployOwed(own.state))
    return undefined;

  const inspection: Inspection = { checksum: '', facts, key: 'matches', chain: 'matches' };
  let state: State = { ...set.state, inspection };
  const apply = (transition: Transition): void => {
    state = transition(state);
  };
  const plan = (): Plan => planFor(spec, state, inspection, { now: clock.now(), gap: 0 });
  const reach = async (target: Target) => (await services.network()).issuers.reach(target);
  await catchUpClock(clock, [facts.notBefore], () => reach(spec));
  if (dependsOnRenewalInfo(plan()))
    await refreshRenewalInfo({ state, apply }, [spec, fallback], reach, about(services.context, alias));

  const info = state.live?.renewalInfo;
  // If another host has just renewed it, the window is not the new certificate's.
  const save: Transition = (shared) =>
    shared.live?.serial === facts.serial ? renewalInfoChecked(info)(shared) : shared;
  if (info !== set.state.live.renewalInfo) await store.updateState(alias, save);
  const { action, at } = plan();
  if (action !== 'keep') return undefined;
  return { alias, renewed: false, notAfter: facts.notAfter, renewAt: at, checkAt: info?.checkAfter };
}
