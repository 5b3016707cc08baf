import { BlockList, isIP } from 'node:net';
import { invalidInput } from '../base/errors.ts';
import { encodeCredentials } from '../base/url.ts';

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
  if (!text || isExempt(url, options.noProxy ?? (env.no_proxy || env.NO_PROXY || ''))) return undefined;
  const spelled = encodeCredentials(/^\w+:\/\//.test(text) ? text.replace(/^socks5h:/, 'socks5:') : `http://${text}`);
  // With a path, the "host" would be part of a password that has a / in it.
  if (!URL.canParse(spelled) || new URL(spelled).pathname.includes('@')) {
    throw invalidInput('the proxy is not a URL', 'Write it as http://host:port, and a / in its password as %2F.');
  }
  const proxy = new URL(spelled);
  // curl's default port. A URL forgets a written :80, so the text decides.
  if (proxy.protocol !== 'https:' && !/:\d+\/?$/.test(spelled)) proxy.port ||= '1080';
  if (!['http:', 'https:', 'socks5:'].includes(proxy.protocol)) {
    throw invalidInput(`a ${proxy.protocol}// proxy cannot be used`, 'Use an http://, https:// or socks5:// one.');
  }
  if (options.proxyUser) {
    const [user = '', ...password] = options.proxyUser.split(':');
    proxy.username = encodeURIComponent(user);
    proxy.password = encodeURIComponent(password.join(':'));
  }
  return proxy;
}

/** A final dot counts for nothing, in the URL or in the list. */
function isExempt({ hostname, host }: URL, list: string): boolean {
  const name = hostname.replace(/^\[|[\].]$/g, '');
  return list
    .toLowerCase()
    .split(/[\s,]+/)
    .map((entry) => entry.replace(/^\*?\.|\.$/g, ''))
    .filter(Boolean)
    .some((entry) => ['*', name, host].includes(entry) || name.endsWith(`.${entry}`) || isInNetwork(name, entry));
}

/** `network` is written as 10.0.0.0/8. */
function isInNetwork(address: string, network: string): boolean {
  const [, base = '', bits] = /^(.+)\/(\d+)$/.exec(network) ?? [];
  const version = isIP(base);
  if (version === 0 || version !== isIP(address) || Number(bits) > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? 'ipv4' : 'ipv6';
  const list = new BlockList();
  list.addSubnet(base, Number(bits), family);
  return list.check(address, family);
}
