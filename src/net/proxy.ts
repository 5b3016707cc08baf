import { invalidInput } from '../base/errors.ts';

export interface ProxyOptions {
  /** In place of `https_proxy`, `http_proxy` and `all_proxy`. */
  proxy?: string;
  /** `user:password`. */
  proxyUser?: string;
  /** In place of `no_proxy`. */
  noProxy?: string;
}

/** The proxy for a URL, chosen as curl would. */
export function proxyFor(url: URL, options: ProxyOptions, env: NodeJS.ProcessEnv): URL | undefined {
  const forScheme = url.protocol === 'https:' ? env.https_proxy || env.HTTPS_PROXY : env.http_proxy;
  const text = options.proxy || forScheme || env.all_proxy || env.ALL_PROXY;
  if (!text || isExempt(url, options.noProxy ?? env.no_proxy ?? env.NO_PROXY ?? '')) return undefined;
  const spelled = text.includes('://') ? text.replace(/^socks5h:/, 'socks5:') : `http://${text}`;
  if (!URL.canParse(spelled)) throw invalidInput('the proxy is not a URL', 'Write it as http://host:port.');
  const proxy = new URL(spelled);
  if (options.proxyUser) {
    const [user = '', ...password] = options.proxyUser.split(':');
    proxy.username = encodeURIComponent(user);
    proxy.password = encodeURIComponent(password.join(':'));
  }
  return proxy;
}

function isExempt({ hostname, host }: URL, list: string): boolean {
  const name = hostname.replace(/^\[|\]$/g, '');
  return list
    .toLowerCase()
    .split(/[\s,]+/)
    .map((entry) => entry.replace(/^\*?\./, ''))
    .some((entry) => entry === '*' || entry === name || entry === host || (entry !== '' && name.endsWith(`.${entry}`)));
}
