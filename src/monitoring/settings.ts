import { hostname } from 'node:os';
import { unescape as percentDecode } from 'node:querystring';
import { invalidInput } from '../base/errors.ts';
import { type Credentials, credentialsOf } from '../base/url.ts';

export const ALERT_FORMATS = [
  'json',
  'text',
  'ntfy',
  'discord',
  'slack',
  'telegram',
  'gotify',
  'healthchecks',
  'uptime-kuma',
] as const;

export type AlertFormat = (typeof ALERT_FORMATS)[number];

export interface MonitoringSettings {
  metricsFile?: string;
  notifyUrl?: string;
  notifyFormat?: AlertFormat;
  heartbeatUrl?: string;
}

export interface MailSettings {
  host: string;
  port: number;
  /** TLS from the first byte, as on port 465, and not by STARTTLS. */
  isImplicitTls: boolean;
  credentials?: Credentials;
  from: string;
  to: string[];
}

const MAIL_EXAMPLE = 'Write it as smtp://USER:PASSWORD@HOST:587?from=acme@example.org&to=you@example.org';

/** What an `smtp://` or `smtps://` URL says; undefined for any other. Errors quote none of it, since it is a secret. */
export function mailSettingsOf(text: string): MailSettings | undefined {
  const url = new URL(text);
  if (url.protocol !== 'smtp:' && url.protocol !== 'smtps:') return undefined;
  // Not by URLSearchParams, which would turn the + of me+acme@example.org into a space.
  const parameters = url.search.slice(1).split('&').filter(Boolean);
  if (!url.hostname || url.pathname.length > 1 || parameters.some((parameter) => !/^(from|to)=/.test(parameter))) {
    throw invalidInput('a mail URL has a host, no path, and only "from" and "to" after its ?', MAIL_EXAMPLE);
  }
  const addresses = (name: string): string[] =>
    parameters
      .filter((parameter) => parameter.startsWith(`${name}=`))
      .flatMap((parameter) => percentDecode(parameter.slice(name.length + 1)).split(','));
  const credentials = credentialsOf(url);
  const to = addresses('to');
  // Most providers refuse any sender but the account's own address.
  const [from = credentials?.user.includes('@') ? credentials.user : `acme@${hostname()}`] = addresses('from');
  if (to.length === 0) throw invalidInput('the mail URL does not say whom to write to', MAIL_EXAMPLE);
  if (![from, ...to].every(isMailAddress)) {
    throw invalidInput('"from" and "to" must be plain mail addresses', MAIL_EXAMPLE);
  }
  if (credentials && !credentials.password)
    throw invalidInput('the mail URL has a user, but no password', MAIL_EXAMPLE);
  const isImplicitTls = url.protocol === 'smtps:';
  const port = Number(url.port) || (isImplicitTls ? 465 : credentials ? 587 : 25);
  return { host: url.hostname.replace(/^\[|\]$/g, ''), port, isImplicitTls, credentials, from, to };
}

/** The pattern is no constant of the module, since building it would then slow the start of every run. */
function isMailAddress(text: string): boolean {
  return /^[^\s\p{Cc}@<>(),;:"\\]+@[^\s\p{Cc}@<>(),;:"\\]+$/u.test(text);
}
