import { dirname, resolve } from 'node:path';
import { AcmeError, attempt } from '../../base/errors.ts';
import {
  atBottomOf,
  atTopOf,
  CHALLENGE_URL,
  hostPattern,
  inPlaceOf,
  leadsToHttps,
  linesBehind,
  pathWord,
  refuseLoop,
} from '../edits.ts';
import {
  Declined,
  type Directive,
  type Edit,
  type KeyPair,
  type Listen,
  type Site,
  type TlsWish,
  type WebServer,
} from '../web-server.ts';
import { readConfig } from './syntax.ts';

export const nginx: WebServer = {
  name: 'nginx',
  title: 'nginx',
  programs: ['nginx', 'openresty'],
  units: ['nginx', 'openresty'],
  reloadArguments: ['-s', 'reload'],
  async locate(ask) {
    const output = await ask('-t');
    const mainFile = /configuration file (.+) test (is successful|failed)/.exec(output)?.[1];
    if (!mainFile) throw new AcmeError('system', `"nginx -t" names no configuration file: ${output.trim()}`);
    return { mainFile, readSites: (files) => sitesIn(readConfig(mainFile, files), dirname(mainFile)) };
  },
  match,
  challengeLines,
  tlsLines: (pairs) => ['listen 443 ssl;', ...certificateLines(pairs)],
};

function childrenOf(parent: Directive, name?: string): Directive[] {
  return parent.block?.children.filter((child) => name === undefined || child.name === name) ?? [];
}

function sitesIn(config: Directive[], configFolder: string): Site[] {
  const http = config.find(({ name }) => name === 'http');
  if (!http) return [];
  const servers = childrenOf(http, 'server');
  const options = new Set(
    servers
      .flatMap((server) => childrenOf(server, 'listen'))
      .flatMap(({ args }) => args.map((option) => optionKey(socketOf(args), option))),
  );
  const socketHas: SocketHas = (socket, option) => options.has(optionKey(socket, option));
  return servers.map((server) => siteOf(server, http, socketHas, configFolder));
}

/** Options belong to the socket, so one site's "ssl" holds for every site on that address and port. */
type SocketHas = (socket: Socket, option: string) => boolean;

function siteOf(server: Directive, http: Directive, socketHas: SocketHas, configFolder: string): Site {
  const own = childrenOf(server, 'listen');
  const isOn = (name: string): boolean => childrenOf(server, name).some(({ args }) => args[0] === 'on');
  const listens = (own.length > 0 ? own.map(({ args }) => args) : [['80']])
    .filter((args) => !args[0]?.startsWith('unix:') && !args.includes('quic'))
    .map((args): Listen => {
      const socket = socketOf(args);
      const isDefault = args.includes('default_server') || args.includes('default');
      return { ...socket, isTls: isOn('ssl') || socketHas(socket, 'ssl'), isDefault };
    });
  const names = childrenOf(server, 'server_name').flatMap(({ args }) => args.flatMap(spellOut));
  const certificates = [server, http].map((block) => childrenOf(block, 'ssl_certificate')).find(({ length }) => length);
  // The blocks that a request for the front page passes.
  const front = [server, ...childrenOf(server, 'location').filter(({ args }) => args.join() === '/')];
  const argumentsIn = (blocks: Directive[], name: string): string[] =>
    blocks.flatMap((block) => childrenOf(block, name)).flatMap(({ args }) => args);
  const withConditions = [...front, ...front.flatMap((block) => childrenOf(block, 'if'))];

  const refuseOddSite = (): void => {
    if (listens.some((listen) => socketHas(listen, 'proxy_protocol'))) {
      throw new Declined('it expects the PROXY protocol, so an edit could not be tried out');
    }
    if (names.some((name) => /^~.*\((?!\?)/.test(name))) {
      throw new Declined('its server_name has numbered captures, which a regular expression of ours would reset');
    }
  };
  return {
    directive: server,
    names,
    listens,
    certificateFiles: certificates?.map(({ args }) => resolve(configFolder, args[0] ?? '')) ?? [],
    redirects: ['return', 'rewrite'].some((name) =>
      argumentsIn(withConditions, name).some((word) => leadsToHttps(word, names)),
    ),
    refusesAll: isOn('ssl_reject_handshake') || /^4\d\d$/.test(argumentsIn([server], 'return')[0] ?? ''),
    addChallenge(folder) {
      refuseOddSite();
      return [atTopOf(server, challengeLines(folder))];
    },
    addTls(wish) {
      refuseOddSite();
      if (listens.some(({ isTls }) => isTls)) return tlsEdits(server, [], wish);
      refuseLoop(argumentsIn(front, 'return'), names);
      // A site with no listen has port 80 only until it gets one.
      return tlsEdits(
        server,
        [...(own.length > 0 ? [] : ['listen 80;']), ...listenLines(wish.listens, socketHas)],
        wish,
      );
    },
    addRedirect(hosts) {
      refuseOddSite();
      return [atTopOf(server, redirectLines(hosts))];
    },
  };
}

/** "ipv6only" may be said only once for a socket, so we never say it, and open port 443 for each family. */
function listenLines(plain: Listen[], socketHas: SocketHas): string[] {
  const isDualStack = (port: number): boolean => socketHas({ address: '[::]', port }, 'ipv6only=off');
  const addresses = plain
    .flatMap(({ address, port }) => (address === '[::]' && isDualStack(port) ? ['*', address] : [address]))
    .map((address) => (address === '*' && isDualStack(443) ? '[::]' : address));
  return [...new Set(addresses)].map((address) => `listen ${address === '*' ? '' : `${address}:`}443 ssl;`);
}

type Socket = Pick<Listen, 'address' | 'port'>;

function socketOf([word = '']: string[]): Socket {
  const [, address = '*', port = '80'] = /^(?:(\[.*\]|(?!\d+$)[^:]+):?)?(\d+)?$/.exec(word) ?? [];
  return { address: address === '0.0.0.0' ? '*' : address, port: Number(port) };
}

function optionKey({ address, port }: Socket, option: string): string {
  return `${address}:${port} ${option}`;
}

/** `.example.org` is short for the name and its wildcard. */
function spellOut(name: string): string[] {
  if (name.startsWith('~')) return [name];
  return (name.startsWith('.') ? [name.slice(1), `*${name}`] : [name]).map((each) => each.toLowerCase());
}

/** The exact name, the longest leading wildcard, the longest trailing one, and then the first regular expression. */
function match(sites: Site[], host: string): Site | undefined {
  const named = sites.flatMap((site) => site.names.map((name) => ({ site, name })));
  const longestFirst = named.toSorted((a, b) => b.name.length - a.name.length);
  const matchesRegex = (source: string): boolean =>
    attempt(() => new RegExp(source.replaceAll('(?P<', '(?<'), 'i').test(host)) ?? false;
  const found =
    named.find(({ name }) => name === host) ??
    longestFirst.find(({ name }) => name.startsWith('*.') && host.endsWith(name.slice(1))) ??
    longestFirst.find(({ name }) => /^[^~].*\.\*$/.test(name) && host.startsWith(name.slice(0, -1))) ??
    named.find(({ name }) => name.startsWith('~') && matchesRegex(name.slice(1)));
  return found?.site;
}

/**
 * A "return" or "rewrite" in the server block runs before any location is chosen, so ours has to come first. It leads
 * to a path of our own, which no location of the user's can clash with. Only requests for a file that we have are taken,
 * since another client may answer challenges in the same site.
 */
function challengeLines(folder: string): string[] {
  return [
    'set $acme_token "";',
    `if ($uri ~ ${CHALLENGE_URL}) { set $acme_token $1; }`,
    `if (-f ${pathWord(folder, '/$acme_token')}) { rewrite ^ /.acme-challenge/$acme_token last; }`,
    'location ^~ /.acme-challenge/ {',
    '\tinternal;',
    `\talias ${pathWord(folder, '/')};`,
    // With these two, no login, address list or auth_request of the site applies.
    '\tsatisfy any;',
    '\tallow all;',
    '}',
  ];
}

function tlsEdits(server: Directive, listens: string[], { pairs, extraNames }: TlsWish): Edit[] {
  const existing = childrenOf(server).filter(({ name }) => /^ssl_certificate(_key)?$/.test(name));
  if (existing.some(({ args }) => args[0]?.includes('$'))) throw new Declined('it picks its certificate by a variable');
  const replaced = inPlaceOf(linesBehind(existing, childrenOf(server)), certificateLines(pairs));
  const lines = [
    ...listens,
    // After the user's names, since the first one is $server_name.
    ...(extraNames.length > 0 ? [`server_name ${extraNames.join(' ')};`] : []),
    ...(replaced.length > 0 ? [] : certificateLines(pairs)),
  ];
  return lines.length > 0 ? [...replaced, atBottomOf(server, lines)] : replaced;
}

function certificateLines(pairs: KeyPair[]): string[] {
  return pairs.flatMap(({ fullchain, key }) => [
    `ssl_certificate ${pathWord(fullchain)};`,
    `ssl_certificate_key ${pathWord(key)};`,
  ]);
}

/** Only for port 80 and the certificate's names: whoever comes by an address or a local name would get a warning. */
function redirectLines(hosts: string[]): string[] {
  return [
    'set $acme_origin $host:$server_port;',
    `if ($acme_origin ~ ^(${hostPattern(hosts)}):80$) {`,
    '\treturn 301 https://$host$request_uri;',
    '}',
  ];
}
