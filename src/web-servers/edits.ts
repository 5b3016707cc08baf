// Where lines go in a file, indented as their neighbours are. Both syntaxes use these.
import { placeOf } from './config-files.ts';
import { Declined, type Directive, type Edit } from './web-server.ts';

/** The token is its first group. */
export const CHALLENGE_URL = String.raw`^/\.well-known/acme-challenge/([\w-]+)$`;

export function atTopOf(parent: Directive, lines: string[]): Edit {
  return insertion(parent, afterLine(parent, parent.block?.start ?? 0), innerIndent(parent), lines);
}

export function atBottomOf(parent: Directive, lines: string[]): Edit {
  return insertion(parent, beforeLine(parent, parent.block?.end ?? 0), innerIndent(parent), lines);
}

export function above(sibling: Directive, lines: string[]): Edit {
  return insertion(sibling, beforeLine(sibling, sibling.start), indentOf(sibling), lines);
}

export function below(sibling: Directive, lines: string[]): Edit {
  return insertion(sibling, afterLine(sibling, sibling.end), indentOf(sibling), lines);
}

/** Turns directives into comments, and puts `lines` where the first of them was. */
export function inPlaceOf(directives: readonly Directive[], lines: string[]): Edit[] {
  const edits: Edit[] = [];
  for (const directive of directives) {
    const { file } = directive;
    const [start, end] = [beforeLine(directive, directive.start), afterLine(directive, directive.end)];
    if ((start > 0 && file.text[start - 1] !== '\n') || file.text[end - 1] !== '\n') {
      throw new Declined(`${placeOf(directive)} is not a line of its own`);
    }
    const previous = edits.at(-1);
    if (previous?.file === file && previous.end === start) previous.end = end;
    else edits.push({ file, start, end, indent: indentOf(directive), lines: previous ? [] : lines });
  }
  return edits;
}

/**
 * The lines to turn into comments, so that a site is rid of these directives. A file that is included may serve other
 * sites too, so it is never changed: if it holds nothing else, the include goes.
 */
export function linesBehind(unwanted: readonly Directive[], all: readonly Directive[]): Directive[] {
  const lines = unwanted.map((directive) => {
    const { includedBy } = directive;
    if (!includedBy) return directive;
    if (all.every((other) => other.includedBy !== includedBy || unwanted.includes(other))) return includedBy;
    throw new Declined(`its certificate is named in ${placeOf(directive)}, among settings that other sites may share`);
  });
  return [...new Set(lines)];
}

/** A path as one word of either syntax. Neither has an escape for every sign, so those that mean something are refused. */
export function pathWord(path: string, suffix = ''): string {
  if (/["$%?\\\p{Cc}]/u.test(path)) throw new Declined(`the path ${path} has a sign that the server would misread`);
  const bytes = Buffer.from(path).toString('latin1') + suffix;
  return /^[\w./@:+-]+$/.test(path) ? bytes : `"${bytes}"`;
}

/** A regular expression for any of these names. */
export function hostPattern(hosts: readonly string[]): string {
  return hosts.map((host) => host.replaceAll('.', '\\.').replace('*', '[^.]+')).join('|');
}

/** Whether a redirect leads to HTTPS on the same host, which is one of `names` or a variable. */
export function leadsToHttps(target: string, names: readonly string[]): boolean {
  const host = /^https:\/\/([$%]|[\w.-]+)/.exec(target)?.[1]?.toLowerCase() ?? '';
  return ['$', '%', ...names].includes(host);
}

/** For a site that is to get HTTPS, and sends every visitor to `targets`. Subtler loops are found by the visit afterwards. */
export function refuseLoop(targets: readonly string[], names: readonly string[]): void {
  const keepsPath = (target: string): boolean => /^https:\/\/[^/:]+\/?$/.test(target);
  if (!targets.some((target) => leadsToHttps(target, names) && keepsPath(target))) return;
  throw new Declined('it only redirects to HTTPS, where it would redirect to itself; HTTPS needs a site of its own');
}

/** One level of indent, as this block has it. */
export function indentStep(parent: Directive): string {
  return innerIndent(parent).slice(indentOf(parent).length) || '    ';
}

function insertion(near: Directive, offset: number, indent: string, lines: string[]): Edit {
  const step = indentStep(near);
  const indented = lines.map((line) => line.replace(/^\t+/, (tabs) => step.repeat(tabs.length)));
  return { file: near.file, start: offset, end: offset, indent, lines: indented };
}

function indentOf({ file, start }: Pick<Directive, 'file' | 'start'>): string {
  return /^[ \t]*/.exec(file.text.slice(file.text.lastIndexOf('\n', start) + 1, start))?.[0] ?? '';
}

function innerIndent(parent: Directive): string {
  const body = parent.file.text.slice(parent.block?.start, parent.block?.end ?? 0);
  return /\n([ \t]*)\S/.exec(body)?.[1] ?? `${indentOf(parent)}    `;
}

/** The start of the next line, if at most a comment follows the offset on its own line; or else the offset. */
function afterLine({ file }: Directive, offset: number): number {
  return offset + (/^[ \t\r]*(#[^\n]*)?\n/.exec(file.text.slice(offset))?.[0].length ?? 0);
}

/** The start of the line, if nothing comes before the offset on it; or else the offset. */
function beforeLine({ file }: Directive, offset: number): number {
  const start = file.text.lastIndexOf('\n', offset) + 1;
  return /^[ \t]*$/.test(file.text.slice(start, offset)) ? start : offset;
}
