import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { AcmeError, attempt } from '../../base/errors.ts';
import { type ConfigFiles, globPattern } from '../config-files.ts';
import { leadsToHttps } from '../edits.ts';
import { Declined, type Directive, type Listen, type Site, type WebServer } from '../web-server.ts';
import {
  certificateLines,
  challengeAccessLines,
  challengeRuleLines,
  editsFor,
  listensOn443,
  type MainServer,
  named,
  redirectTargets,
} from './lines.ts';
import { moduleName, readConfig } from './syntax.ts';

/** For when the configuration is too broken for Apache to say. */
const USUAL_FILES = ['/etc/apache2/apache2.conf', '/etc/httpd/conf/httpd.conf', '/etc/apache2/httpd.conf'];

export const apache: WebServer = {
  name: 'apache',
  title: 'Apache',
  // Red Hat's apachectl passes no options on.
  programs: ['apache2ctl', 'httpd', 'apachectl'],
  units: ['apache2', 'httpd'],
  reloadArguments: ['-k', 'graceful'],
  async locate(ask) {
    const dumps = ['INCLUDES', 'MODULES', 'RUN_CFG', 'VHOSTS'].flatMap((name) => ['-D', `DUMP_${name}`]);
    const [dump, about] = await Promise.all([ask('-t', ...dumps), ask('-v')]);
    const mainFile = /^ *\(\*\) (.+)/m.exec(dump)?.[1] ?? USUAL_FILES.find((file) => existsSync(file));
    if (!mainFile) throw new AcmeError('system', `Apache names no configuration file: ${dump.trim()}`);
    const all = (pattern: RegExp): string[] => [...dump.matchAll(pattern)].map(([, found = '']) => found);
    const readSites = (files: ConfigFiles): Site[] => {
      const environment = {
        serverRoot: /^ServerRoot: "(.*)"/m.exec(dump)?.[1] ?? dirname(mainFile),
        version: /Apache\/([\d.]+)/.exec(about)?.[1] ?? '2.4',
        // The shared ones are found by reading: Apache's list includes those that our own lines load.
        modules: new Set(all(/^ (\w+) \(static\)/gm).map(moduleName)),
        defines: new Map(all(/^Define: ([^=\n]+)$/gm).map((name) => [name, undefined])),
      };
      const directives = readConfig(mainFile, files, environment);
      const main = { ...environment, directives };
      const sites = named(directives, 'virtualhost').map((host) => siteOf(host, main));
      return [
        ...sites,
        ...macroSites(dump, { name: '', args: [], file: files.read(mainFile), start: 0, end: 0 }, files),
      ];
    };
    return { mainFile, readSites };
  },
  match: (sites, host) => sites.find(({ names }) => names.some((name) => globPattern(name).test(host))),
  challengeLines: (folder) => [...challengeRuleLines(folder), ...challengeAccessLines()],
  tlsLines: (pairs) => ['# In a <VirtualHost *:443>:', 'SSLEngine on', ...certificateLines(pairs)],
};

function siteOf(host: Directive, main: MainServer): Site {
  const children = host.block?.children ?? [];
  const valuesOf = (name: string): string[] => named(children, name).flatMap(({ args }) => args);
  const isTls = valuesOf('sslengine').at(-1)?.toLowerCase() === 'on';
  const serverName = valuesOf('servername')
    .slice(-1)
    .map((name) => name.replace(/^\w+:\/\/|:\d+$/g, ''));
  const names = [...serverName, ...valuesOf('serveralias')].map((name) => name.toLowerCase());
  const rules = [...named(children, 'rewriterule'), ...named(children, 'redirectmatch')];
  const targets = [...redirectTargets(children), ...rules.flatMap(({ args }) => frontPageTarget(args))];
  const listens = host.args.map((word): Listen => {
    const { address, port } = socketOf(word);
    const opened = named(main.directives, 'listen').map(({ args }) => socketOf(args[0] ?? ''));
    const boundTo = address === '*' ? opened.find((socket) => socket.port === port)?.address : undefined;
    // Without a port it answers on all of them, and is edited on none.
    return { address, port: port ?? 80, isTls: isTls || port === 443, isDefault: false, boundTo };
  });
  return {
    directive: host,
    names,
    listens,
    certificateFiles: valuesOf('sslcertificatefile').map((file) => resolve(main.serverRoot, file)),
    redirects: targets.some((target) => leadsToHttps(target, names)),
    refusesAll: false,
    hasSparePort443: listensOn443(main),
    ...editsFor(host, { names, listens }, main),
  };
}

/** The target of a rule, if that is a URL and the pattern before it matches the front page. */
function frontPageTarget(args: string[]): string[] {
  return args.filter(
    (word, index) => word.includes('://') && attempt(() => new RegExp(args[index - 1] ?? '').test('/')),
  );
}

function socketOf(word: string): { address: string; port?: number } {
  const [, address = '*', port] = /^(?:(\[.*\]|(?!\d+$)[^:]+):?)?(?:(\d+)|\*)?$/.exec(word) ?? [];
  const isAny = ['_default_', '0.0.0.0', '[::]'].includes(address);
  return { address: isAny ? '*' : address, port: port === undefined ? undefined : Number(port) };
}

/** Sites that mod_macro makes have no lines of their own. Knowing of them keeps their names from the default site. */
function macroSites(dump: string, fallback: Directive, files: ConfigFiles): Site[] {
  const entries = dump.matchAll(
    /(?:port |^\S+:)(\d+) +(?:namevhost )?(\S+) \(macro .* used on line (\d+) of "(.+)".*((?:\n +(?:wild )?alias .*)*)/gm,
  );
  const decline = (): never => {
    throw new Declined('a macro writes it');
  };
  return [...entries].map(([, port, name = '', line, path = '', aliases = '']) => {
    const file = existsSync(path) ? files.read(path) : fallback.file;
    const start =
      file.text
        .split('\n')
        .slice(0, Number(line) - 1)
        .join('\n').length + 1;
    return {
      directive: { ...fallback, file, start },
      names: [name, ...(aliases.match(/\S+$/gm) ?? [])],
      listens: [{ address: '*', port: Number(port), isTls: port === '443', isDefault: false }],
      certificateFiles: [],
      redirects: true,
      refusesAll: false,
      addChallenge: decline,
      addTls: decline,
      addRedirect: decline,
    };
  });
}
