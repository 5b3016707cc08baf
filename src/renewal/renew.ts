// The renewal line, for one certificate: plan → issue → store → deploy. run/ takes each certificate down it, and
// then to report/.
import type { CaProvider } from '../acme/ca.ts';
import type { Transport } from '../acme/transport.ts';
import { about } from '../base/context.ts';
import type { Lease } from '../store/store.ts';
import { passed } from '../store/transitions.ts';
import { deploy } from './deploy/deploy.ts';
import { explainPlan, mentionPreferredChain } from './explain.ts';
import { catchUpClock } from './issue/ca-clock.ts';
import { withHookCsr } from './issue/hook-csr.ts';
import type { Connect } from './issue/issue.ts';
import { fallbackOf } from './issue/other-cas.ts';
import { refreshRenewalInfo } from './issue/renewal-info.ts';
import { dependsOnRenewalInfo } from './plan/plan.ts';
import { Planner, type PlanOptions } from './planner.ts';
import type { Result } from './result.ts';
import { type Handled, recordingFailure } from './result.ts';
import type { Services } from './services.ts';
import type { CertificateSpec, Target } from './settings.ts';

export interface CertificateOptions extends PlanOptions, Pick<Handled, 'honorDeployHolds'> {
  revalidate?: boolean;
  caProviders: readonly CaProvider[];
  /** When the previous run was. */
  lastRun?: number;
  /** No list has it, so no scheduled run will renew it. */
  isOneOff?: boolean;
  /** Do not wait for the lease if someone else has it. The caller comes back later. */
  passIfBusy?: boolean;
}

/** Throws only if the certificate cannot be opened. Any other failure is in the result, and in the stored state. */
export async function renewCertificate(
  listed: CertificateSpec,
  options: CertificateOptions,
  services: Services,
): Promise<Handled> {
  const { alias } = listed;
  const context = about(services.context, alias);
  const certificate = await services.store.open(alias, listed.settings, context, listed.ca.directoryUrl);
  const result: Result = { alias, renewed: false };
  const handled: Handled = { spec: listed, certificate, result, honorDeployHolds: options.honorDeployHolds };
  const reach = async (target: Target): Promise<Transport> => (await services.network()).issuers.reach(target);

  await recordingFailure(handled, context, async () => {
    const spec = await withHookCsr(listed, certificate.folder, services.hooks(listed), context);
    const [hooks, fallback] = [services.hooks(spec), fallbackOf(spec, options.caProviders)];

    // Plan: from the files, and from the CA only what may change that, which is the time and its renewal window.
    const planner = new Planner(spec, certificate, options);
    await planner.replan();
    await catchUpClock(services.clock, [options.lastRun, certificate.state.inspection?.facts.notBefore], () =>
      reach(spec),
    );
    if (dependsOnRenewalInfo(planner.plan())) await refreshRenewalInfo(certificate, [spec, fallback], reach, context);
    let next = planner.plan();

    // Issue and store, under a lease.
    if (next.action === 'renew') {
      const [{ issue }, { publisher }] = await Promise.all([import('./issue/issue.ts'), import('./publish.ts')]);
      const [{ issuers }, { force, revalidate }] = [await services.network(), options];
      const order = async (lease: Lease): Promise<boolean> => {
        const connect: Connect = async (target, tally) => {
          await issuers.reach(target);
          const publish = publisher(target, certificate.folder, lease, hooks, context);
          return (task) =>
            issuers.use(target, { hooks, force, revalidate, tally }, context, (issuer) =>
              task({ spec: target, issuer, certificate, lease, publish }),
            );
        };
        Object.assign(result, await issue([spec, fallback], certificate, planner, connect, context));
        return false;
      };
      handled.isPassedOver = await certificate.lease(context, order, options.passIfBusy ? () => true : undefined);
      if (handled.isPassedOver) return;
      planner.stopForcing();
      await planner.replan();
      if (result.renewed) await refreshRenewalInfo(certificate, [spec, fallback], reach, context);
      next = planner.plan();
    }
    Object.assign(result, explainPlan(next, result, certificate.state, options.isOneOff, context));
    if (next.action === 'keep') await mentionPreferredChain(spec.settings, certificate, context);

    // Deploy, whether the certificate is new or not.
    if (certificate.state.live && !context.signal?.aborted) await deploy({ ...handled, spec }, hooks, context);
    if (!result.error) certificate.apply(passed);
  });
  if (result.error) await services.hooks(listed).announceRefusal(result.error, context);
  return handled;
}
