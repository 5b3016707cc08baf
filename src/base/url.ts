import { unescape as percentDecode } from 'node:querystring';

export interface Credentials {
  user: string;
  password: string;
}

const HOST_AND_PORT = /^(\[[^\]]*\]|[^:\\]*)(:\d*)?$/;

/**
 * The URL with its user and password percent-encoded. People write them as curl takes them, as in `CORP\me:p#ss@`, and
 * the standard parser would refuse that, or take part of the password for the host.
 */
export function encodeCredentials(url: string): string {
  const [, scheme = '', rest = ''] = /^([\w+]+:\/\/)(.*)/s.exec(url) ?? [];
  const beforeQuery = rest.replace(/\?\w+=.*/s, '');
  const [authority = ''] = beforeQuery.split('/');
  // An @ in a path, as in https://host:8080/@me, is no sign of a password. A password with a / leaves no valid host.
  const hasHost = HOST_AND_PORT.test(authority.slice(authority.lastIndexOf('@') + 1));
  const hasPath = /^https?:/.test(scheme);
  const at = (hasHost && hasPath ? authority : beforeQuery).lastIndexOf('@');
  if (at < 0) return url;
  const [user = '', ...password] = rest.slice(0, at).split(':');
  const parts = password.length > 0 ? [user, password.join(':')] : [user];
  return scheme + parts.map((part) => encodeURIComponent(percentDecode(part))).join(':') + rest.slice(at);
}

export function credentialsOf({ username, password }: URL): Credentials | undefined {
  return username ? { user: percentDecode(username), password: percentDecode(password) } : undefined;
}
