// Alerts by mail, through the SMTP server of a `notify_url`.
import { once } from 'node:events';
import { connect, isIP } from 'node:net';
import type { SecureContext } from 'node:tls';
import { AcmeError, codeOf, messageOf, throwIfAborted } from '../base/errors.ts';
import { printable } from '../base/text.ts';
import { formatDuration, SECOND } from '../base/time.ts';
import type { Alert } from './alerts.ts';
import type { MailSettings } from './settings.ts';

/** For the whole conversation. Some servers delay their greeting on purpose. */
const TIMEOUT = 30 * SECOND;
const MAX_SUBJECT = 150;

export async function sendMail(
  alert: Alert,
  mail: MailSettings,
  trust: SecureContext,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { createTransport } = await import('nodemailer');
  const { host, port, isImplicitTls, credentials, from, to } = mail;
  throwIfAborted(signal);
  // Our own socket, since nodemailer's cannot be interrupted, and asks DNS before it looks in /etc/hosts.
  const connection = connect({ host, port, autoSelectFamily: true, autoSelectFamilyAttemptTimeout: 2 * SECOND });
  const hangUp = (): unknown => connection.destroy(new Error(`no answer within ${formatDuration(TIMEOUT)}`));
  const timer = setTimeout(hangUp, TIMEOUT);
  signal?.addEventListener('abort', hangUp);
  // With no password to protect, any encryption beats none. The server's certificate may be the one that has expired.
  const mustVerify = credentials !== undefined || isImplicitTls;
  try {
    await once(connection, 'connect');
    const { rejected } = await createTransport({
      connection,
      host,
      port,
      secure: isImplicitTls,
      requireTLS: mustVerify,
      opportunisticTLS: !mustVerify,
      tls: { secureContext: trust, rejectUnauthorized: mustVerify, servername: isIP(host) ? undefined : host },
      auth: credentials && { user: credentials.user, pass: credentials.password },
    }).sendMail({
      from,
      to,
      subject: subjectOf(alert),
      text: `${alert.text}\n`,
      // Keeps out-of-office replies away (RFC 3834).
      headers: { 'Auto-Submitted': 'auto-generated' },
    });
    if (rejected.length > 0) throw new AcmeError('refused', `the mail server refused mail to ${rejected.join(', ')}`);
  } catch (error) {
    throwIfAborted(signal);
    throw error instanceof AcmeError ? error : explainFailure(error, mail);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', hangUp);
    connection.destroy();
  }
}

function subjectOf({ text, failures }: Alert): string {
  const [headline = ''] = text.split('\n');
  const aliases = new Set(failures.flatMap(({ alias }) => alias ?? []));
  const subject = aliases.size > 0 ? `${headline.replace(/\.$/, '')}: ${[...aliases].join(', ')}` : headline;
  return printable(subject).slice(0, MAX_SUBJECT);
}

function explainFailure(cause: unknown, { host, port, credentials, isImplicitTls }: MailSettings): AcmeError {
  const reason = printable(messageOf(cause) || (codeOf(cause) ?? '')).slice(0, 300);
  const message = `the mail server ${host}:${port} did not take the mail: ${reason}`;
  const refused = (hint?: string): AcmeError => new AcmeError('refused', message, { hint });
  const status = cause instanceof Error && 'responseCode' in cause ? Number(cause.responseCode) : 0;
  if (/wrong version number/.test(reason) && isImplicitTls)
    return refused('This port starts in plain text: use smtp://.');
  if (/certificate|altnames/i.test(reason) && status === 0) {
    return refused('Use the name that its certificate has, and put the root of a private CA in ca_bundle.');
  }
  if (codeOf(cause) === 'ETLS' && credentials) return refused('The password is sent only over TLS, so none was sent.');
  if (codeOf(cause) === 'EAUTH' && status >= 500) {
    return refused('Check the user and password. Gmail and others want an app password.');
  }
  if (status >= 500) return refused();
  const hint = port === 465 && !isImplicitTls ? 'Port 465 starts with TLS: use smtps://.' : undefined;
  return new AcmeError('unreachable', message, { hint });
}
