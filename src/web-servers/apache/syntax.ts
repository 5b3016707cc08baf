// Apache's syntax, with the place of every directive. Conditions are decided as Apache does: in order, while reading.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { listFolder } from '../../base/fs/disk.ts';
import { type ConfigFile, type ConfigFiles, expandGlob, fromBytes, isFolder, syntaxError } from '../config-files.ts';
import type { Directive } from '../web-server.ts';

/** A backslash at the end joins the next line, even to a comment. */
const LINE = /[^ \t\r\n](?:\\\r?\n|[^\r\n])*/g;
const WORD = /"((?:\\.|[^"\\])*)"?|'((?:\\.|[^'\\])*)'?|([^ \t]+)/g;
const MAX_INCLUDE_DEPTH = 128;

/** What conditions and includes depend on. Reading changes it. */
export interface Environment {
  serverRoot: string;
  version: string;
  /** Such as `ssl`. */
  modules: Set<string>;
  defines: Map<string, string | undefined>;
}

/** The directives in force, named in lower case, with includes and conditions replaced by what they bring. */
export function readConfig(mainFile: string, files: ConfigFiles, environment: Environment): Directive[] {
  const { modules, defines } = environment;
  const substitute = (word: string): string =>
    word.replace(/\$\{([^}]+)\}/g, (whole, name: string) => defines.get(name) ?? whole);
  const expand = (directives: Directive[], depth: number, includedBy?: Directive): Directive[] =>
    directives.flatMap((written) => {
      const { name, block, file, start } = written;
      const args = written.args.map(substitute);
      const [first = '', second] = args;
      if (name === 'macro') return [];
      if (name === 'serverroot') environment.serverRoot = first;
      if (name === 'loadmodule') modules.add(moduleName(first));
      if (name === 'define') defines.set(first, second);
      if (name === 'undefine') defines.delete(first);
      if (name === 'include' || name === 'includeoptional') {
        if (depth > MAX_INCLUDE_DEPTH) throw syntaxError(file, start, 'it includes itself');
        const paths = expandGlob(resolve(environment.serverRoot, first)).flatMap(filesBelow);
        return paths.flatMap((path) => expand(parse(files.read(path)), depth + 1, includedBy ?? written));
      }
      if (block && /^if(module|define|version|file|directive|section)$/.test(name)) {
        return holds(name, args, environment) ? expand(block.children, depth, includedBy) : [];
      }
      return { ...written, args, includedBy, block: block && { ...block, children: expand(block.children, depth) } };
    });
  return expand(parse(files.read(mainFile)), 0);
}

/** `ssl_module` and `mod_ssl.c` are both `ssl`. */
export function moduleName(word: string): string {
  return word.replace(/^mod_|\.c$|_module$/g, '');
}

function filesBelow(path: string): string[] {
  return isFolder(path) ? listFolder(path).flatMap((name) => filesBelow(join(path, name))) : [path];
}

function holds(condition: string, args: string[], { serverRoot, version, modules, defines }: Environment): boolean {
  const isNegated = args[0]?.startsWith('!') ?? false;
  const subject = args[0]?.replace(/^!/, '') ?? '';
  if (condition === 'ifmodule') return modules.has(moduleName(subject)) !== isNegated;
  if (condition === 'ifdefine') return defines.has(subject) !== isNegated;
  if (condition === 'iffile') return existsSync(resolve(serverRoot, subject)) !== isNegated;
  if (condition !== 'ifversion') return !isNegated;
  const [operator, wanted = ''] = args.length > 1 ? [subject, args[1]] : ['=', subject];
  if (operator === '~' || wanted.startsWith('/'))
    return new RegExp(wanted.replaceAll('/', '')).test(version) !== isNegated;
  const order = version.localeCompare(wanted, 'en', { numeric: true });
  return operator.includes(order < 0 ? '<' : order > 0 ? '>' : '=') !== isNegated;
}

function parse(file: ConfigFile): Directive[] {
  const top: Directive[] = [];
  const open: Directive[] = [];
  for (const { 0: written, index: start } of file.text.matchAll(LINE)) {
    const line = written.replace(/\\\r?\n/g, '');
    const end = start + written.length;
    if (line.startsWith('#')) continue;
    if (line.startsWith('</')) {
      const section = open.pop();
      if (!section?.block || !line.toLowerCase().startsWith(`</${section.name}>`)) {
        throw syntaxError(file, start, `${line} ends no section`);
      }
      section.block.end = start;
      section.end = end;
      continue;
    }
    const isSection = line.startsWith('<');
    const words = [...(isSection ? line.slice(1, line.lastIndexOf('>')) : line).matchAll(WORD)];
    const [name = '', ...args] = words.map(([, double, single, bare]) => fromBytes(double ?? single ?? bare ?? ''));
    const block = isSection ? { start: end, end, children: [] } : undefined;
    const directive: Directive = { name: name.toLowerCase(), args, file, start, end, block };
    (open.at(-1)?.block?.children ?? top).push(directive);
    if (block) open.push(directive);
  }
  // Apache lets the end of a file close a condition.
  const unclosed = open.find(({ name }) => !name.startsWith('if'));
  if (unclosed) throw syntaxError(file, unclosed.start, 'the section does not end');
  return top;
}
