import { dirname, resolve } from 'node:path';
import { AcmeError, attempt } from '../../base/errors.ts';
import { withDescendants } from '../config-files.ts';
import { atBottomOf, atTopOf, hostPattern, inPlaceOf, linesBehind, pathWord, refuseLoop } from '../edits.ts';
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

const CHALLENGE_URL = String.raw`^/\.well-known/acme-challenge/([\w-]+)$`;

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
  challengeLines: (folder) => challengeLines(folder, false),
  tlsLines: (pairs) => ['listen 443 ssl;', ...certificateLines(pairs)],
};

function childrenOf(parent: Directive, name?: string): Directive[] {
  return parent.block?.children.filter((child) => name === undefined || child.name === name) ?? [];
}

function sitesIn(config: Directive[], configFolder: string): Site[] {
  const http = config.find(({ name }) => name === 'http');
  if (!http) return [];
  const allListens = childrenOf(http, 'server').flatMap((server) => childrenOf(server, 'listen'));
  // Options belong to the socket, so one site's "ssl" holds for every site on that address and port.
  const socketHas = (option: string, { address, port }: Socket): boolean =>
    allListens.some(({ args }) => args.includes(option) && isSocket(args, address, port));

  return childrenOf(http, 'server').map((server): Site => {
    const own = childrenOf(server, 'listen');
    const isOn = (name: string): boolean => childrenOf(server, name).some(({ args }) => args[0] === 'on');
    const listens = (own.length > 0 ? own.map(({ args }) => args) : [['80']])
      .filter((args) => !args[0]?.startsWith('unix:') && !args.includes('quic'))
      .map((args): Listen => {
        const socket = socketOf(args);
        const isDefault = args.includes('default_server') || args.includes('default');
        return { ...socket, isTls: isOn('ssl') || socketHas('ssl', socket), isDefault };
      });
    const names = childrenOf(server, 'server_name').flatMap(({ args }) => args.flatMap(spellOut));
    const certificates = [server, http]
      .map((block) => childrenOf(block, 'ssl_certificate'))
      .find(({ length }) => length);
    const inside = withDescendants(server);
    const returns = childrenOf(server, 'return');

    const refuseOddSite = (): void => {
      if (listens.some((listen) => socketHas('proxy_protocol', listen))) {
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
      redirects: inside.some(({ name, args }) => /^(return|rewrite)$/.test(name) && args.some(isRedirectToHttps)),
      refusesAll: isOn('ssl_reject_handshake') || returns.some(({ args }) => /^4\d\d$/.test(args[0] ?? '')),
      addChallenge(folder) {
        refuseOddSite();
        const isShared = inside.some(({ args }) => args.some((word) => word.includes('acme-challenge')));
        return [atTopOf(server, challengeLines(folder, isShared))];
      },
      addTls(wish) {
        refuseOddSite();
        if (listens.some(({ isTls }) => isTls)) return tlsEdits(server, [], wish);
        const everywhere = childrenOf(server, 'location').filter(({ args }) => args.join() === '/');
        const targets = [server, ...everywhere]
          .flatMap((block) => childrenOf(block, 'return'))
          .map(({ args }) => args.at(-1) ?? '');
        refuseLoop(targets, names);
        // "ipv6only" may be said only once for a socket, so we never say it, and open port 443 for each family.
        const isDualStack = (port: number): boolean => socketHas('ipv6only=off', { address: '[::]', port });
        const addresses = listens.flatMap(({ address, port }) => {
          const both = address === '[::]' && isDualStack(port) ? ['*', address] : [address];
          return both.map((each) => (each === '*' && isDualStack(443) ? '[::]' : each));
        });
        const lines = [...new Set(addresses)].map(
          (address) => `listen ${address === '*' ? '' : `${address}:`}443 ssl;`,
        );
        // A site with no listen has port 80 only until it gets one.
        return tlsEdits(server, own.length > 0 ? lines : ['listen 80;', ...lines], wish);
      },
      addRedirect(hosts) {
        refuseOddSite();
        return [atTopOf(server, redirectLines(hosts))];
      },
    };
  });
}

type Socket = Pick<Listen, 'address' | 'port'>;

function socketOf([word = '']: string[]): Socket {
  const [, address = '*', port = '80'] = /^(?:(\[.*\]|(?!\d+$)[^:]+):?)?(\d+)?$/.exec(word) ?? [];
  return { address: address === '0.0.0.0' ? '*' : address, port: Number(port) };
}

function isSocket(args: string[], address: string, port: number): boolean {
  const socket = socketOf(args);
  return socket.address === address && socket.port === port;
}

function isRedirectToHttps(word: string): boolean {
  return word.startsWith('https://');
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
 * to a path of our own, which no location of the user's can clash with. A site that `isShared` has its own rules for
 * challenges, perhaps for another client, and keeps every request that is not for one of our files.
 */
function challengeLines(folder: string, isShared: boolean): string[] {
  const rewrite = `rewrite ${CHALLENGE_URL} /.acme-challenge/$1 last;`;
  const file = `"${pathWord(folder).replaceAll('"', '')}/$acme_token"`;
  const ifOurs = [
    'set $acme_token "";',
    `if ($uri ~ ${CHALLENGE_URL}) { set $acme_token $1; }`,
    `if (-f ${file}) { ${rewrite} }`,
  ];
  return [
    ...(isShared ? ifOurs : [rewrite]),
    'location ^~ /.acme-challenge/ {',
    '\tinternal;',
    `\talias ${pathWord(`${folder}/`)};`,
    // With these two, no login, address list or auth_request of the site applies.
    '\tsatisfy any;',
    '\tallow all;',
    '}',
  ];
}

function tlsEdits(server: Directive, listenLines: string[], { pairs, extraNames }: TlsWish): Edit[] {
  const existing = childrenOf(server).filter(({ name }) => /^ssl_certificate(_key)?$/.test(name));
  if (existing.some(({ args }) => args[0]?.includes('$'))) throw new Declined('it picks its certificate by a variable');
  const replaced = inPlaceOf(linesBehind(existing, childrenOf(server)), certificateLines(pairs));
  const lines = [
    ...listenLines,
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
