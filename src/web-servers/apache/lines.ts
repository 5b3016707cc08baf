// The lines that Apache gets, and the virtual hosts that they would not suit.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import {
  above,
  atBottomOf,
  atTopOf,
  below,
  CHALLENGE_URL,
  hostPattern,
  indentStep,
  inPlaceOf,
  linesBehind,
  pathWord,
  refuseLoop,
} from '../edits.ts';
import { Declined, type Directive, type Edit, type KeyPair, type Site, type TlsWish } from '../web-server.ts';
import type { Environment } from './syntax.ts';

export interface MainServer extends Environment {
  directives: Directive[];
}

export function named(directives: readonly Directive[], name: string): Directive[] {
  return directives.filter((directive) => directive.name === name);
}

export function listensOn443({ directives }: MainServer): boolean {
  return named(directives, 'listen').some(({ args }) => /(^|:)443$/.test(args[0] ?? ''));
}

export function editsFor(
  host: Directive,
  { names, listens }: Pick<Site, 'names' | 'listens'>,
  main: MainServer,
): Pick<Site, 'addChallenge' | 'addTls' | 'addRedirect'> {
  const children = host.block?.children ?? [];
  const prepareRewriting = (): Edit[] => {
    refuseSleepingRules(children, main);
    return main.modules.has('rewrite') ? [] : [above(host, loadingLines('rewrite', ['rewrite.load'], [], main))];
  };
  return {
    addChallenge: (folder) => [
      ...prepareRewriting(),
      atTopOf(host, challengeRuleLines(folder)),
      atBottomOf(host, challengeAccessLines()),
    ],
    addRedirect: (hosts) => [...prepareRewriting(), atTopOf(host, redirectLines(hosts))],
    addTls(wish) {
      if (host.args.some((word) => !/:\d+$/.test(word)) || new Set(listens.map(({ isTls }) => isTls)).size > 1) {
        throw new Declined('it answers on port 443 and others alike');
      }
      if (!listens[0]?.isTls) {
        refuseLoop(redirectTargets(children), names);
        return [copyForTls(host, wish, main)];
      }
      const existing = children.filter(({ name }) => /^sslcertificate(key|chain)?file$/.test(name));
      if (existing.length === 0) throw new Declined('it has no SSLCertificateFile of its own to replace');
      return inPlaceOf(linesBehind(existing, children), certificateLines(wish.pairs));
    },
  };
}

/** Where `Redirect` sends every visitor. */
export function redirectTargets(children: Directive[]): string[] {
  return children.flatMap(({ name, args }) =>
    /^redirect(permanent|temp)?$/.test(name) && args.at(-2) === '/' ? args.slice(-1) : [],
  );
}

/**
 * mod_rewrite acts before Redirect, ProxyPass and Alias, and [END] keeps .htaccess files out. Only requests for a file
 * that we have are taken, since another client may answer challenges in the same site.
 */
export function challengeRuleLines(folder: string): string[] {
  const file = pathWord(folder, '/$1');
  return ['RewriteEngine on', `RewriteCond ${file} -f`, `RewriteRule ${CHALLENGE_URL} ${file} [END]`];
}

/** The last <If> overrides every <Directory>, <Files> and <Location>, and so any login or handler. */
export function challengeAccessLines(): string[] {
  return [
    `<If "%{REQUEST_URI} =~ m#${CHALLENGE_URL}#">`,
    '\tRequire all granted',
    '\tSetHandler none',
    '\t<IfModule access_compat_module>',
    '\t\tSatisfy any',
    '\t</IfModule>',
    '</If>',
  ];
}

export function certificateLines(pairs: KeyPair[]): string[] {
  return pairs.flatMap(({ fullchain, key }) => [
    `SSLCertificateFile ${pathWord(fullchain)}`,
    `SSLCertificateKeyFile ${pathWord(key)}`,
  ]);
}

/** Only for port 80 and the certificate's names: whoever comes by an address or a local name would get a warning. */
function redirectLines(hosts: string[]): string[] {
  return [
    'RewriteEngine on',
    `RewriteCond %{HTTP_HOST} ^(${hostPattern(hosts)})(:80)?$ [NC]`,
    'RewriteRule ^ https://%1%{REQUEST_URI} [END,R=301]',
  ];
}

function refuseSleepingRules(children: Directive[], main: MainServer): void {
  const switchIn = (directives: Directive[]): string | undefined =>
    named(directives, 'rewriteengine').at(-1)?.args[0]?.toLowerCase();
  if (switchIn(children) === 'off') throw new Declined('it says "RewriteEngine off"');
  if ((switchIn(children) ?? switchIn(main.directives)) !== 'on' && named(children, 'rewriterule').length > 0) {
    throw new Declined('it has rewrite rules that are not in force, and would be once we say "RewriteEngine on"');
  }
}

/** One virtual host cannot speak both HTTP and HTTPS, so HTTPS gets a copy. */
function copyForTls(host: Directive, wish: TlsWish, main: MainServer): Edit {
  const { pairs, listens, extraNames, challengeFolder } = wish;
  const children = host.block?.children ?? [];
  if (children.some(({ name }) => /^ssl(engine|certificate)/.test(name))) {
    throw new Declined('it has TLS settings that are not in force');
  }
  const isListening = listensOn443(main);
  if (!isListening && main.modules.has('ssl')) throw new Declined('Apache has no "Listen 443"');
  const addresses = [...new Set(listens.map(({ address }) => `${address}:443`))];
  const sslFiles = ['socache_shmcb.load', 'ssl.load', 'ssl.conf'].slice(Number(main.modules.has('socache_shmcb')));
  const loading = main.modules.has('ssl') ? [] : loadingLines('ssl', sslFiles, isListening ? [] : ['Listen 443'], main);

  const step = indentStep(host);
  const inner = (lines: string[]): string[] => lines.map((line) => step + line.replaceAll('\t', step));
  const edit = below(host, loading);
  const body = host.file.text
    .slice(host.block?.start, host.block?.end)
    // With port 80 in its name, Apache's own redirects would lead to https://name:80/.
    .replace(/^([ \t]*ServerName[ \t]+"?)(?:http:\/\/)?([^\s:"]+)(?::\d+)?(?=["\s])/gim, '$1$2')
    // A process group may be defined only once, and the copy can use the original's.
    .replace(/^[ \t]*WSGIDaemonProcess(\\\r?\n|[^\n])*\n/gim, '')
    .replace(/^\r?\n|[ \t\r\n]*$/g, '');
  edit.lines.push(
    `<VirtualHost ${addresses.join(' ')}>`,
    ...inner(challengeFolder ? challengeRuleLines(challengeFolder) : []),
    ...body.split(/\r?\n/).map((line) => (line.startsWith(edit.indent) ? line.slice(edit.indent.length) : line)),
    ...inner(challengeFolder ? challengeAccessLines() : []),
    ...inner([...extraNames.map((name) => `ServerAlias ${name}`), 'SSLEngine on', ...certificateLines(pairs)]),
    '</VirtualHost>',
  );
  return edit;
}

/** What a2enmod would do, but as lines, which an undo can take out, and which step aside if it is run later. */
function loadingLines(module: string, names: string[], more: string[], { serverRoot }: MainServer): string[] {
  const paths = names.map((name) => join(serverRoot, 'mods-available', name));
  if (!paths.every((path) => existsSync(path))) throw new Declined(`Apache has not loaded mod_${module}`);
  const lines = [...paths.map((path) => `Include ${pathWord(path)}`), ...more];
  return [`<IfModule !${module}_module>`, ...lines.map((line) => `\t${line}`), '</IfModule>'];
}
