// When time alone makes a certificate due.
import { DAY, formatDate, formatDuration, HOUR } from '../../base/time.ts';
import type { CertificateFacts } from '../../pki/certificate.ts';
import type { LiveState } from '../../store/state.ts';
import { describeInterval, fittingInterval, safeSpan } from './schedule.ts';

export interface Deadline {
  at: number;
  trigger: 'time' | 'ca';
  reason: string;
  warning?: string;
}

interface Timing {
  now: number;
  /** How long the next run may be away. */
  gap: number;
  renewDays?: number;
  isRenewDaysDefault?: boolean;
}

/** The earliest of the times at which some rule makes a sound certificate due. */
export function deadlineFor(
  { notBefore, notAfter }: CertificateFacts,
  live: LiveState | undefined,
  { now, gap, renewDays, isRenewDaysDefault }: Timing,
): Deadline {
  const lifetime = notAfter - notBefore;
  const byTime = (at: number, reason: string): Deadline => ({ at, trigger: 'time', reason });
  if (notAfter <= now) return byTime(notAfter, `the certificate expired on ${formatDate(notAfter)}`);

  const isShort = lifetime <= 10 * DAY;
  const byFraction = isShort
    ? byTime(notAfter - lifetime / 2, 'half of its life is left')
    : byTime(notAfter - lifetime / 3, 'a third of its life is left');
  const deadlines = [byRenewalInfo(live, lifetime, notAfter, gap) ?? byFraction];
  const warnings: string[] = [];

  if (renewDays !== undefined) {
    const fits = renewDays * DAY <= 0.75 * lifetime;
    const margin = fits ? renewDays * DAY : lifetime / 2;
    deadlines.push(byTime(notAfter - margin, `${formatDuration(margin)} are left (renew_days)`));
    if (!fits && !isRenewDaysDefault) {
      const life = formatDuration(lifetime);
      warnings.push(`renew_days is ${renewDays}, too much for a life of ${life}; renewing at half of that`);
    }
  }
  if (gap > 0) {
    // However sparse the runs seem, a young certificate stays: that keeps us under five a week for one set of names.
    const earliest = notBefore + Math.min(lifetime / 4, 7 * DAY);
    const reason = `it would not safely outlive the next run, up to ${formatDuration(gap)} away`;
    deadlines.push(byTime(Math.max(notAfter - safeSpan(gap), earliest), reason));
    if (earliest + safeSpan(gap) > notAfter) {
      const advice = `run ${describeInterval(fittingInterval(lifetime))}`;
      warnings.push(`runs may be ${formatDuration(gap)} apart, but it lives ${formatDuration(lifetime)}; ${advice}`);
    }
  }
  const first = deadlines.reduce((a, b) => (b.at < a.at ? b : a));
  return { ...first, warning: warnings.join('. ') || undefined };
}

/** RFC 9773 §4.2, within bounds that hold whatever the CA says. */
function byRenewalInfo(
  state: LiveState | undefined,
  lifetime: number,
  notAfter: number,
  gap: number,
): Deadline | undefined {
  const window = state?.renewalInfo?.window;
  if (!window) return undefined;
  // The exemption from rate limits holds inside the window, so we take the last run that falls in it.
  const inWindow = Math.min(window.chosen, Math.max(window.start, window.end - gap));
  // A CA that wants every new certificate replaced at once must not make us loop.
  const earliest = (state.origin.suggestedAt ?? -Infinity) + Math.min(36 * HOUR, lifetime / 4);
  const at = Math.min(Math.max(inWindow, earliest), notAfter - lifetime / 10);
  return { at, trigger: 'ca', reason: 'the CA suggests it (ARI)' };
}

/** From when a lapse is close enough for the last resorts: the last sixth of its life, or the last run before its end. */
export function nearEndAt({ notBefore, notAfter }: CertificateFacts, gap: number): number {
  // No job is rarer than monthly, so a longer gap was an outage. That is a reason to renew early, but not for these.
  return notAfter - Math.max((notAfter - notBefore) / 6, gap <= 35 * DAY ? safeSpan(gap) : 0);
}
