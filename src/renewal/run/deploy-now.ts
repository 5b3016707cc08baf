// `acme deploy`: the end of the renewal line alone, with no CA.
import { about, type Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { passed } from '../../store/transitions.ts';
import { deploy } from '../deploy/deploy.ts';
import { hasDeploySettings } from '../deploy/steps.ts';
import { damageOf } from '../plan/causes.ts';
import { inspect } from '../planner.ts';
import type { Report } from '../report/report.ts';
import { type Handled, recordingFailure } from '../result.ts';
import { Services } from '../services.ts';
import type { CertificateSpec, Configuration } from '../settings.ts';
import { forEachCertificate } from './batch.ts';
import { withRunLock } from './run-lock.ts';

/** Does for the live certificates all that follows a renewal. What fails stays owed, as it would then. */
export function deployNow(config: Configuration, outer: Context): Promise<Report> {
  // Hooks are to behave as they will after a renewal.
  const services = new Services(config, { command: 'sign_domains' }, outer);
  return withRunLock(config, services, undefined, (report, remember) =>
    forEachCertificate(
      config,
      (spec) => deployOne(spec, services).then(remember),
      (result) => report.add(result),
      services.context,
    ),
  );
}

async function deployOne(spec: CertificateSpec, services: Services): Promise<Handled> {
  const { alias, settings } = spec;
  const context = about(services.context, alias);
  const certificate = await services.store.open(alias, settings, context, spec.ca.directoryUrl);
  await inspect(spec, certificate);
  const { live, inspection } = certificate.state;
  const damage = inspection ? damageOf(inspection, live?.foreignCsr) : 'there is no certificate yet';
  if (damage)
    throw new AcmeError('system', `nothing was deployed: ${damage}`, { hint: { command: 'Run "acme renew".' } });
  if (settings.hook.length > 0) refuseIfTakenAway(certificate);
  if (!hasDeploySettings(spec)) {
    context.log.warn('there is nothing to deploy it with; set reload, install or hook');
  }
  const handled: Handled = { spec, certificate, result: { alias, renewed: false }, isForced: true };
  await recordingFailure(handled, context, async () => {
    await deploy(handled, services.hooks(spec), context);
    // A deploy that passes says nothing about a renewal that is failing.
    if (!handled.result.error && !certificate.state.failure?.backOff) certificate.apply(passed);
  });
  return handled;
}

/** A hook that moved the key away would fail on finding none, and then be owed for ever. */
function refuseIfTakenAway({ folder, state }: StoredCertificate): void {
  if (state.live?.foreignCsr || folder.has('privkey.pem')) return;
  throw new AcmeError('system', 'nothing was deployed: an earlier deploy has taken the key out of its folder', {
    hint: { command: 'Put it back, or try the deploy with a new certificate: "acme renew --force".' },
  });
}
