// nginx's syntax, with the place of every directive. The parsers on npm print a file anew, and so lose its layout.
import { dirname, resolve } from 'node:path';
import { type ConfigFile, type ConfigFiles, expandGlob, fromBytes, syntaxError } from '../config-files.ts';
import type { Directive } from '../web-server.ts';

const SPACE = /(?:[ \t\r\n]|#[^\n]*)*/y;
/** Inside a word, `#`, `}` and quotes are plain characters, and so is the `{` of `${name}`. */
const TOKEN = /[;{}]|"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|((?!["'])(?:\\.|\$\{|[^ \t\r\n;{])+)/sy;
/** As much of Lua as it takes to find the brace that ends it. */
const LUA_TOKEN = /(?:--)?\[(=*)\[.*?\]\1\]|--[^\n]*|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|./sy;
const MAX_INCLUDE_DEPTH = 50;
/** Without its ";", such a directive takes the next line for more arguments, and nginx often accepts that. */
const COMMON_DIRECTIVE = /^(listen|server_name|root|index|location|include|return|ssl_certificate(_key)?)$/;

/** The whole configuration, with each include replaced by what it brings. */
export function readConfig(mainFile: string, files: ConfigFiles): Directive[] {
  const expand = (directives: Directive[], depth: number, includedBy?: Directive): Directive[] =>
    directives.flatMap((directive) => {
      const { name, args, block, file, start } = directive;
      if (name !== 'include') {
        return { ...directive, includedBy, block: block && { ...block, children: expand(block.children, depth) } };
      }
      if (depth > MAX_INCLUDE_DEPTH) throw syntaxError(file, start, 'it includes itself');
      return expandGlob(resolve(dirname(mainFile), args[0] ?? '')).flatMap((path) =>
        expand(parse(files.read(path)), depth + 1, includedBy ?? directive),
      );
    });
  return expand(parse(files.read(mainFile)), 0);
}

function parse(file: ConfigFile): Directive[] {
  let position = 0;
  const take = (pattern: RegExp): RegExpExecArray => {
    pattern.lastIndex = position;
    const match = pattern.exec(file.text);
    if (!match) throw syntaxError(file, position, 'a quote, a directive or a block does not end');
    position = pattern.lastIndex;
    return match;
  };
  const skipLua = (): Directive[] => {
    for (let depth = 1; depth > 0; ) {
      const [token] = take(LUA_TOKEN);
      depth += Number(token === '{') - Number(token === '}');
    }
    return [];
  };
  const readBlock = (isNested: boolean): Directive[] => {
    const directives: Directive[] = [];
    let words: string[] = [];
    let start = 0;
    let end = 0;
    const lackOfSemicolon = (): Error => syntaxError(file, end, `"${words[0]}" has no ";" at its end. Add one.`);
    for (take(SPACE); isNested || words.length > 0 || position < file.text.length; take(SPACE)) {
      if (words.length === 0) start = position;
      const [token, ...forms] = take(TOKEN);
      const word = forms.find((form) => form !== undefined);
      if (word !== undefined) {
        const isNextDirective = COMMON_DIRECTIVE.test(token) && file.text.slice(end, position).includes('\n');
        if (isNextDirective && COMMON_DIRECTIVE.test(words[0] ?? '')) throw lackOfSemicolon();
        end = position;
        words.push(fromBytes(word.replace(/\\(["'\\])/g, '$1')));
        continue;
      }
      if (token === '}' && isNested && words.length === 0) break;
      const [name, ...args] = words;
      if (name === undefined) throw syntaxError(file, position - 1, `"${token}" is out of place`);
      if (token === '}') throw lackOfSemicolon();
      const opened = position;
      const children = token === ';' ? undefined : name.endsWith('_by_lua_block') ? skipLua() : readBlock(true);
      const block = children && { start: opened, end: position - 1, children };
      directives.push({ name, args, file, start, end: position, block });
      words = [];
    }
    return directives;
  };
  return readBlock(false);
}
