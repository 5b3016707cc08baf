import { SECOND } from '../base/time.ts';
import { needsPerson, type Status } from './status.ts';

const seconds = (time: number | undefined): number | undefined => time && Math.floor(time / SECOND);

const CERTIFICATE_GAUGES: [name: string, help: string, value: (status: Status) => number | undefined][] = [
  ['not_after_timestamp_seconds', 'When the live certificate expires.', ({ notAfter }) => seconds(notAfter)],
  ['renew_at_timestamp_seconds', 'When the certificate is next due.', ({ renewAt }) => seconds(renewAt)],
  ['needs_attention', 'Whether the certificate needs a person.', (status) => Number(needsPerson(status))],
  ['deploy_owed', 'Whether a step of the deploy has yet to pass.', ({ deployOwed }) => Number(deployOwed)],
];

/** The Prometheus text format, as node_exporter's textfile collector reads it. */
export function formatMetrics(statuses: readonly Status[], succeeded: boolean, now: number): string {
  const gauge = (name: string, help: string, samples: string[]): string =>
    [`# HELP ${name} ${help}`, `# TYPE ${name} gauge`, ...samples.map((sample) => name + sample), ''].join('\n');
  // Prometheus refuses a file with two samples for one label. A line that repeats an alias has a status of its own.
  const unique = [...new Map(statuses.toReversed().map((status) => [status.alias, status])).values()].reverse();
  return [
    gauge('acme_last_run_timestamp_seconds', 'When the last run ended.', [` ${seconds(now)}`]),
    gauge('acme_last_run_success', 'Whether the last run had no failure.', [` ${Number(succeeded)}`]),
    ...CERTIFICATE_GAUGES.map(([name, help, read]) =>
      gauge(
        `acme_certificate_${name}`,
        help,
        unique.flatMap((status) =>
          read(status) === undefined ? [] : `{alias="${escapeLabel(status.alias)}"} ${read(status)}`,
        ),
      ),
    ),
    gauge(
      'acme_served_not_after_timestamp_seconds',
      'When the certificate expires that was last seen at an endpoint.',
      unique.flatMap(({ alias, served = [] }) =>
        served.flatMap(({ endpoint, notAfter }) =>
          notAfter ? `{alias="${escapeLabel(alias)}",endpoint="${escapeLabel(endpoint)}"} ${seconds(notAfter)}` : [],
        ),
      ),
    ),
  ].join('');
}

function escapeLabel(text: string): string {
  return text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');
}
