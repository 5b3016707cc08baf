import type { Transport } from '../../acme/transport.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, codeOf, messageOf } from '../../base/errors.ts';
import { DAY } from '../../base/time.ts';
import type { StoredCertificate } from '../../store/store.ts';
import { renewalInfoChecked } from '../../store/transitions.ts';
import type { Target } from '../settings.ts';

/** How often we look whether a CA without renewal information has begun to offer it. */
const UNSUPPORTED_RECHECK = 7 * DAY;

/** Asks the CA that issued a certificate when to renew it, if it is time to ask (RFC 9773). No answer is never a failure. */
export async function refreshRenewalInfo<Ca extends Target<unknown>>(
  certificate: Pick<StoredCertificate, 'state' | 'apply'>,
  cas: readonly (Ca | undefined)[],
  reach: (ca: Ca) => Promise<Transport>,
  context: Context,
): Promise<void> {
  const { clock, log } = context;
  const { live, inspection } = certificate.state;
  const facts = inspection?.facts;
  const issuer = cas.find((target) => target?.ca.directoryUrl === live?.origin.ca);
  if (!live || !issuer || !facts?.renewalId || facts.selfSigned) return;
  const wait = (live.renewalInfo?.checkAfter ?? 0) - clock.now();
  // §4.3: not for an expired certificate. A longer wait than we ever set was timed by a wrong clock.
  if (facts.notAfter <= clock.now() || (wait > 0 && wait <= UNSUPPORTED_RECHECK)) return;

  const { getRenewalInfo, nextCheck } = await import('../../acme/certificate.ts');
  const known = live.renewalInfo?.window;
  try {
    const info = await getRenewalInfo(await reach(issuer), facts.renewalId, context);
    if (!info) return certificate.apply(renewalInfoChecked({ checkAfter: clock.now() + UNSUPPORTED_RECHECK }));
    const [start, end] = [Math.max(0, info.start.getTime()), Math.max(0, info.end.getTime())];
    // Drawing again on every check would drift towards the start of the window.
    const isSame = known?.start === start && known.end === end;
    const window = isSame ? known : { start, end, chosen: Math.round(start + Math.random() * (end - start)) };
    certificate.apply(renewalInfoChecked({ checkAfter: info.retryAt.getTime(), window }));
    if (!isSame && info.explanationUrl) log.info(`the CA explains its renewal window at ${info.explanationUrl}`);
  } catch (error) {
    if (codeOf(error) === 'aborted') throw error;
    log.debug(`no renewal information: ${messageOf(error)}`);
    const asked = error instanceof AcmeError ? error.retryAt : undefined;
    certificate.apply(renewalInfoChecked({ checkAfter: nextCheck(asked, clock.now()).getTime(), window: known }));
  }
}
