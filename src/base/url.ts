import { unescape as percentDecode } from 'node:querystring';

export interface Credentials {
  user: string;
  password: string;
}

const HOST_AND_PORT = /^(\[[^\]]*\]|[^:\\]*)(:\d*)?$/;

/**
 * A URL in three pieces, if it has credentials. People write those as curl takes them, as in `CORP\me:p#ss@`, and the
 * standard parser would refuse that, or take part of the password for the host.
 */
function splitAtCredentials(url: string): { scheme: string; written: string; rest: string } | undefined {
  const [, scheme = '', rest = ''] = /^([\w+]+:\/\/)(.*)/s.exec(url) ?? [];
  const beforeQuery = rest.replace(/\?\w+=.*/s, '');
  const [authority = ''] = beforeQuery.split('/');
  // An @ in a path, as in https://host:8080/@me, is no sign of a password. A password with a / leaves no valid host.
  const hasHost = HOST_AND_PORT.test(authority.slice(authority.lastIndexOf('@') + 1));
  const hasPath = /^(https?|acme):/i.test(scheme);
  const at = (hasHost && hasPath ? authority : beforeQuery).lastIndexOf('@');
  return at < 0 ? undefined : { scheme, written: rest.slice(0, at), rest: rest.slice(at + 1) };
}

/** The URL with its user and password percent-encoded, so that the standard parser finds them. */
export function encodeCredentials(url: string): string {
  const pieces = splitAtCredentials(url);
  if (!pieces) return url;
  const parts = pieces.written.split(/:(.*)/s, 2).map((part) => encodeURIComponent(percentDecode(part)));
  return `${pieces.scheme}${parts.join(':')}@${pieces.rest}`;
}

/** Any text that is no URL with credentials is returned as it is. */
export function withoutCredentials(url: string): string {
  const pieces = splitAtCredentials(url);
  return pieces ? pieces.scheme + pieces.rest : url;
}

/** Either may be empty: a token stands for the user at some services, and for the password at others, such as ntfy. */
export function credentialsOf({ username, password }: URL): Credentials | undefined {
  return username || password ? { user: percentDecode(username), password: percentDecode(password) } : undefined;
}

/** The value of an Authorization header for the URL's credentials. */
export function basicAuthorization(url: URL): string | undefined {
  const credentials = credentialsOf(url);
  return credentials && `Basic ${Buffer.from(`${credentials.user}:${credentials.password}`).toString('base64')}`;
}
