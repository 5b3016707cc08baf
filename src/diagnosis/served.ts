// What this machine's usual ports, and the endpoints in `served_at`, serve right now.
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { formatEndpoint } from '../net/endpoint.ts';
import {
  describeLook,
  expectedIn,
  isSparedByTrial,
  isStale,
  type Look,
  likelyCause,
  look,
  usualEndpoints,
} from '../renewal/deploy/served/look.ts';
import { namedEndpoints, searchesLocalPorts } from '../renewal/deploy/steps/served.ts';
import { hasDeploySettings } from '../renewal/deploy/steps.ts';
import type { CertificateSpec } from '../renewal/settings.ts';
import { Layout } from '../store/layout.ts';
import { openReader } from '../store/open.ts';
import type { Checklist } from './checklist.ts';

export async function checkServed(specs: readonly CertificateSpec[], list: Checklist, context: Context): Promise<void> {
  const enabled = specs.filter(({ settings }) => settings.enabled);
  const found = await Promise.all(enabled.map((spec) => looksFor(spec, context.signal)));
  for (const { spec, paths, named, local, isUnserved } of found) {
    const subject = `${spec.alias}: served`;
    for (const seen of [...named, ...local]) {
      const message = describeLook(seen, context.clock.now());
      const hint = likelyCause(seen, paths.live('fullchain.pem'), hasDeploySettings(spec));
      if (seen.finding === 'live') await list.check(subject, () => message);
      else if (isSparedByTrial(seen, spec, context.clock.now())) list.warn(subject, `this is a trial, and ${message}`);
      else if (seen.finding === 'no-answer') list.warn(subject, context.log.advise(message, hint));
      else list.fail(subject, new AcmeError('not-served', message, { hint }));
    }
    if (isUnserved) {
      const fix = `Point your service at ${paths.live('fullchain.pem')} and privkey.pem, as "acme configure nginx" or "apache" does. If it is served elsewhere, set served_at to that place, or to none.`;
      list.toDo(subject, `no usual port of this machine serves it. ${fix}`);
    }
    if (local.length === 0) continue;
    const texts = [...named, ...local].map(({ endpoint }) => formatEndpoint(endpoint));
    const line = `served_at: [${texts.map((text) => (/^\d+$/.test(text) ? text : JSON.stringify(text))).join(', ')}]`;
    context.log.done(
      `${spec.alias}: to have every run confirm what is served, give this certificate the setting  ${line}`,
    );
  }
}

interface Looks {
  spec: CertificateSpec;
  paths: Layout;
  named: Look[];
  /** The usual ports that serve this certificate, or an earlier one. */
  local: Look[];
  /** It has been issued, no endpoint is named, and a search has found none. */
  isUnserved?: boolean;
}

async function looksFor(spec: CertificateSpec, signal: AbortSignal | undefined): Promise<Looks> {
  const paths = new Layout(spec.settings.certsDir, spec.alias);
  const stored = await openReader(paths.certsDir)
    .peek(spec.alias)
    .catch(() => undefined);
  const expected = expectedIn(paths, stored?.state.live?.served);
  if (!expected) return { spec, paths, named: [], local: [] };
  const endpoints = namedEndpoints(spec.settings);
  const usual = searchesLocalPorts(spec.settings) ? await usualEndpoints(endpoints) : [];
  const looks = await Promise.all([...endpoints, ...usual].map((endpoint) => look(endpoint, expected, signal)));
  const local = looks.slice(endpoints.length).filter((seen) => seen.finding === 'live' || isStale(seen));
  const isUnserved = searchesLocalPorts(spec.settings) && endpoints.length + local.length === 0;
  return { spec, paths, named: looks.slice(0, endpoints.length), local, isUnserved };
}
