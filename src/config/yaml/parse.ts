import { isAlias, isMap, isScalar, isSeq, LineCounter, type ParsedNode, parseDocument, type YAMLMap } from 'yaml';
import { attempt, invalidInput } from '../../base/errors.ts';
import { located, readUserFile } from '../../base/user-file.ts';
import type { Tree } from './tree.ts';

const MAX_ALIASES = 10_000;

/** What is probably wrong with a line that does not parse. */
const LINE_HINTS: [RegExp, string][] = [
  [/^\s*\w+ *=/, 'Write "key: value", with a colon in place of the = sign.'],
  [/^\s*\w+:\S/, 'Write "key: value", with a space after each colon.'],
  [/^\s*-[^\s-]/, 'Put a space after the dash: "- value".'],
  [/^[ -]*\w+: +[^\s"'[{#][^#]*:(\s|$)/, 'Its value has a colon, so put the whole value in quotes.'],
];
const SYNTAX_HINT =
  'Check the indentation and that there is a space after each colon, and put a value with special characters in quotes.';

export function readYaml(file: string): Tree {
  return parse(readUserFile(file).text, file);
}

/** Reads those top-level keys of a broken file that parse on their own, so that notify_url still gets the alert. */
export function salvageYaml(file: string): Tree {
  const text = attempt(() => readUserFile(file).text) ?? '';
  const parts = text.split(/^(?=\w)/m).map((block) => {
    // The fault may be that the next line is indented.
    const [line = ''] = block.split('\n', 1);
    return attempt(() => parse(block, file).root) ?? attempt(() => parse(line, file).root);
  });
  return {
    root: Object.fromEntries(parts.flatMap((part) => (part && typeof part === 'object' ? Object.entries(part) : []))),
    whereIs: () => file,
  };
}

function parse(written: string, file: string): Tree {
  // YAML forbids tabs for indenting, and editors put them in all the same.
  const text = written.replace(/^[ \t]+/gm, (indent) => indent.replaceAll('\t', '  '));
  const lineCounter = new LineCounter();
  // The failsafe schema leaves every value as it was typed, so 0640 stays octal and a token is never a number.
  const { errors, contents } = parseDocument(text, {
    lineCounter,
    schema: 'failsafe',
    uniqueKeys: false,
    prettyErrors: false,
    logLevel: 'error',
  });
  const whereAt = (offset: number): string => `${file}:${lineCounter.linePos(offset).line || 1}`;
  const [error] = errors;
  if (error) throw syntaxError(error.message, text.split('\n'), lineCounter.linePos(error.pos[0]).line || 1, file);
  const values = new ValueReader(whereAt);
  const root = values.of(contents);
  return { root, whereIs: (path) => whereAt(values.offsetOf(root, path) ?? contents?.range[0] ?? 0) };
}

function syntaxError(message: string, lines: readonly string[], number: number, file: string): Error {
  const line = lines[number - 1] ?? '';
  // The library blames the line with the value, when the fault is that the next key is indented under it.
  const next = lines.findIndex((other, index) => index >= number && /^\s*[^\s#]/.test(other));
  const depth = /^[ -]*(?=[\w.]+: +[^\s#|>&])/.exec(line)?.[0].length ?? Infinity;
  if ((/^ *(?=[\w.]+:(\s|$))/.exec(lines[next] ?? '')?.[0].length ?? 0) > depth) {
    const hint = `Check the indentation: start it in the same column as the key on line ${number}.`;
    return located(`${file}:${next + 1}`, invalidInput('this line is indented too far', hint));
  }
  const hint = LINE_HINTS.find(([pattern]) => pattern.test(line))?.[1] ?? SYNTAX_HINT;
  // Some messages go on to quote the text, which may be a secret.
  return located(`${file}:${number}`, invalidInput(message.replace(/: .*/s, ''), hint));
}

interface Entry {
  value: unknown;
  offset: number;
}

/**
 * Turns nodes into plain values, in one pass. The library's way compares each key and each alias with all before it,
 * which takes many seconds for some thousand certificates.
 */
class ValueReader {
  readonly #whereAt: (offset: number) => string;
  readonly #entries = new Map<unknown, Map<string, Entry>>();
  /** `weight` is how many aliases one use stands for, since an anchor may hold aliases too. */
  readonly #anchors = new Map<string, { value: unknown; weight: number; uses: number }>();
  #expanded = 0;

  constructor(whereAt: (offset: number) => string) {
    this.#whereAt = whereAt;
  }

  of(node: ParsedNode | null): unknown {
    if (isAlias(node)) return this.#follow(node.source, node);
    const before = this.#expanded;
    const value = isMap(node) ? this.#map(node) : isSeq(node) ? node.items.map((item) => this.of(item)) : node?.value;
    if (node?.anchor) this.#anchors.set(node.anchor, { value, weight: this.#expanded - before || 1, uses: 0 });
    return value ?? null;
  }

  /** The offset of the deepest key of the path that the file has. */
  offsetOf(value: unknown, [key = '', ...rest]: string[]): number | undefined {
    const entry = this.#entries.get(value)?.get(key);
    return entry && (this.offsetOf(entry.value, rest) ?? entry.offset);
  }

  #map({ items }: YAMLMap.Parsed): object {
    const own = new Map<string, Entry>();
    const merged: [string, Entry][] = [];
    for (const { key, value: node } of items) {
      const [name, value] = [String(this.of(key)), this.of(node)];
      if (isScalar(key) && key.type === 'PLAIN' && name === '<<') {
        for (const source of [value].flat()) {
          const entries = this.#entries.get(source);
          if (!entries)
            throw this.#fault(key, '"<<" takes keys with values', 'Give it the alias of some: "<<: *name".');
          merged.push(...entries);
        }
      } else if (own.has(name))
        throw this.#fault(
          key,
          'this key is set twice',
          "Keep one of the two lines. If this one is a certificate's own, indent it further than that certificate's alias.",
        );
      else own.set(name, { value, offset: key.range[0] });
    }
    // Our own keys win, and then the earlier source.
    const entries = new Map([...merged, ...merged.toReversed(), ...own]);
    const object = Object.fromEntries([...entries].map(([name, { value }]) => [name, value]));
    this.#entries.set(object, entries);
    return object;
  }

  #follow(name: string, alias: ParsedNode): unknown {
    const anchor = this.#anchors.get(name);
    if (!anchor) {
      throw this.#fault(
        alias,
        'a value that starts with * is a YAML alias',
        'Put a wildcard in quotes: "*.example.org".',
      );
    }
    this.#expanded += anchor.weight;
    if (++anchor.uses * anchor.weight <= MAX_ALIASES) return anchor.value;
    throw this.#fault(alias, `one anchor stands for more than ${MAX_ALIASES} aliases`, 'Set it at the top level.');
  }

  #fault({ range }: ParsedNode, message: string, hint: string): Error {
    return located(this.#whereAt(range[0]), invalidInput(message, hint));
  }
}
