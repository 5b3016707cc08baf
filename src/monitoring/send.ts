import * as v from 'valibot';
import type { Context } from '../base/context.ts';
import { AcmeError, toAcmeError } from '../base/errors.ts';
import { tryJson } from '../base/json.ts';
import type { HttpClient, Reply, Request } from '../net/http.ts';
import { outage, withRetries } from '../net/retry.ts';
import type { Alert } from './alerts.ts';
import { receiverFor } from './receivers.ts';
import { type AlertFormat, mailSettingsOf } from './settings.ts';

export async function sendAlert(
  alert: Alert,
  url: string,
  format: AlertFormat | undefined,
  http: HttpClient,
  context: Context,
): Promise<void> {
  const mail = mailSettingsOf(url);
  await deliver('nobody was notified', context, async () => {
    if (mail) await (await import('./mail.ts')).sendMail(alert, mail, http.fullTrust(), context.signal);
    else await post('notify_url', receiverFor(url, format).request(new URL(url), alert), http, context);
  });
}

export function sendHeartbeat(url: string, http: HttpClient, context: Context): Promise<void> {
  return deliver('the heartbeat did not arrive', context, () =>
    post('heartbeat_url', { url, followRedirects: true }, http, context),
  );
}

async function deliver(consequence: string, context: Context, attempt: () => Promise<void>): Promise<void> {
  await withRetries(context, attempt).catch((cause: unknown) => {
    const { code, message, advice } = toAcmeError(cause);
    throw new AcmeError(code, `${consequence}: ${message}`, { hint: advice, cause });
  });
}

/** The URL is a secret, so errors name its setting. */
async function post(setting: string, request: Request, http: HttpClient, { clock, signal }: Context): Promise<void> {
  const reply = await http.request({ ...request, signal });
  const refusal = reply.status < 300 ? refusalIn(reply) : `HTTP ${reply.status}`;
  if (refusal) throw outage(setting, reply, clock.now()) ?? new AcmeError('refused', `${setting} answered ${refusal}`);
}

/** Some services refuse with status 200: healthchecks.io as `OK (not found)`, Uptime Kuma and Slack as `"ok": false`. */
function refusalIn({ body }: Reply): string | undefined {
  const [healthchecks] = /^OK \((not found|rate limited)\)/.exec(body) ?? [];
  if (healthchecks) return `"${healthchecks}", so it has not counted the ping`;
  return tryJson(v.object({ ok: v.literal(false) }), body) && '"ok": false';
}
