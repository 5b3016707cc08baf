export interface Address {
  /** Empty for "every interface". */
  host: string;
  port: number;
}

/** `host:port`, `[v6]:port`, `:port` or `port`; with a default port, a host alone too. */
export function parseAddress(text: string, defaultPort?: number): Address | undefined {
  const bareIpv6 = /^[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*(%\w+)?$/i.test(text);
  const spelled = /^\d+$/.test(text) ? `:${text}` : bareIpv6 ? `[${text}]` : text;
  const match = /^(?:\[([^\]]+)\]|([\w.-]*))(?::(\d+))?$/.exec(spelled);
  const port = match?.[3] === undefined ? defaultPort : Number(match[3]);
  if (!match || port === undefined || port < 1 || port > 65535) return undefined;
  return { host: match[1] ?? match[2] ?? '', port };
}

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
