// The table of "acme status".
import { printable } from '../base/text.ts';
import { formatDate, formatDuration, formatTime } from '../base/time.ts';
import { describeSighting, needsPerson, type Status } from '../monitoring/status.ts';
import { isTerminal, painterFor } from './streams.ts';

const BAR_WIDTH = 10;
const GAP = '  ';

type Heading = 'ALIAS' | 'NAMES' | 'ISSUER' | 'LIFE LEFT' | 'RENEWS' | 'STATE';

/** The first that fits is used. Names that have no column go into a note. */
const LAYOUTS: Heading[][] = [
  ['ALIAS', 'NAMES', 'ISSUER', 'LIFE LEFT', 'RENEWS', 'STATE'],
  ['ALIAS', 'ISSUER', 'LIFE LEFT', 'RENEWS', 'STATE'],
  ['ALIAS', 'LIFE LEFT', 'RENEWS', 'STATE'],
  ['ALIAS', 'LIFE LEFT', 'STATE'],
];

/** A pipe has no width, so that grep finds each fact on one line. */
function terminalWidth(): number {
  return Number(process.env.COLUMNS) || (isTerminal(1) && process.stdout.columns) || Infinity;
}

export function statusTable(statuses: Status[], now: number): string {
  const [width, paint] = [terminalWidth(), painterFor(1)];
  const rows = statuses.map((status) => ({ status, cells: cellsOf(status, now) }));
  const widthOf = (heading: Heading): number =>
    rows.reduce((widest, { cells }) => Math.max(widest, cells[heading].length), heading.length);
  const fits = (layout: Heading[]): boolean =>
    layout.reduce((sum, heading) => sum + widthOf(heading) + GAP.length, -GAP.length) <= width;
  // If not even the narrowest fits, each alias gets a line of its own.
  const layout = LAYOUTS.find(fits) ?? ['LIFE LEFT', 'STATE'];
  const widths = layout.map((heading) => (heading === 'STATE' ? 0 : widthOf(heading)));
  const pad = (text: string, column: number): string => text.padEnd(widths[column] ?? 0);

  const lines = rows.flatMap(({ status, cells }) => {
    const colour = needsPerson(status) ? 'red' : status.state === 'valid' ? 'green' : 'yellow';
    const row = layout.map((heading, column) => {
      const cell = pad(cells[heading], column);
      return heading === 'LIFE LEFT' || heading === 'STATE' ? paint(colour, cell) : cell;
    });
    const names = status.names.join(' ');
    const areNamesShown = layout.includes('NAMES') ? status.names.length <= 2 : ['', status.alias].includes(names);
    const notes = [...(areNamesShown ? [] : [`names: ${names}`]), ...notesOn(status, now)];
    return [
      ...(layout.includes('ALIAS') ? [] : [cells.ALIAS]),
      row.join(GAP),
      ...notes.map((note) => paint('dim', wrap(`  ${printable(note)}`))),
    ];
  });
  return [paint('bold', layout.map(pad).join(GAP)), ...lines].join('\n');
}

/** Breaks a line between words, to fit the terminal. A longer word, such as a URL, stays whole. */
export function wrap(text: string): string {
  const width = terminalWidth();
  const lines: string[] = [];
  for (const word of text.split(/(?<=\S) /)) {
    const last = lines.at(-1);
    if (last !== undefined && last.length + 1 + word.length <= width) lines[lines.length - 1] = `${last} ${word}`;
    else lines.push(last === undefined ? word : `    ${word}`);
  }
  return lines.join('\n');
}

function cellsOf(status: Status, now: number): Record<Heading, string> {
  const { alias, names, issuer = '-', renewAt, state } = status;
  return {
    ALIAS: printable(alias),
    NAMES: (names.length > 2 ? `${names[0]} +${names.length - 1}` : names.join(' ')) || '-',
    ISSUER: printable(issuer),
    'LIFE LEFT': lifeBar(status, now),
    RENEWS: renewAt === undefined ? '-' : renewAt <= now ? 'now' : formatDate(renewAt),
    STATE: state,
  };
}

function lifeBar({ notBefore, notAfter }: Status, now: number): string {
  if (notBefore === undefined || notAfter === undefined) return '-';
  const filled = Math.ceil(Math.min(1, Math.max(0, (notAfter - now) / (notAfter - notBefore))) * BAR_WIDTH);
  return `${'█'.repeat(filled).padEnd(BAR_WIDTH, '░')} ${notAfter > now ? formatDuration(notAfter - now) : 'none'}`;
}

function notesOn(status: Status, now: number): string[] {
  const { reason, action, renewAt = 0, lastError, served = [], state } = status;
  const when =
    lastError?.at === undefined ? '' : ` (${formatTime(lastError.at)}, ${formatDuration(now - lastError.at)} ago)`;
  return [
    action === 'keep' && `renews when ${reason}`,
    action === 'renew' && `the next "acme renew" orders one: ${reason}`,
    action === 'wait' && `due, but held back until ${formatTime(renewAt)}: ${reason}`,
    state === 'overdue' && 'no run has picked it up: is the cron job or timer running?',
    state === 'abandoned' && 'no list has it, so nothing renews it: list it again, or run "acme remove" for it',
    state === 'deploy-owed' &&
      'deploy owed: a copy, a hook or the reload command has yet to pass, and is tried on every run',
    ...served.map(describeSighting),
    lastError && (state === 'unreadable' ? lastError.message : `last error${when}: ${lastError.message}`),
  ].filter((note) => typeof note === 'string');
}
