// Output is written synchronously: it stays in order with that of hooks, and none is lost at exit.
import { fstatSync, statSync, writeSync } from 'node:fs';
import { codeOf } from '../base/errors.ts';

export type Descriptor = 1 | 2;

export function write(descriptor: Descriptor, text: string): void {
  const bytes = Buffer.from(text);
  for (let written = 0; written < bytes.length; ) {
    try {
      written += writeSync(descriptor, bytes, written);
    } catch (error) {
      // A closed pipe or a full log is no reason to stop renewing.
      if (codeOf(error) !== 'EAGAIN') return;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    }
  }
}

/** A command's result. */
export function print(text: string): void {
  write(1, text.endsWith('\n') ? text : `${text}\n`);
}

/** Asks for the stream only if it could be a terminal, since making one takes milliseconds. */
export function isTerminal(descriptor: Descriptor): boolean {
  const stats = fstatSync(descriptor);
  if (!stats.isCharacterDevice() || stats.rdev === statSync('/dev/null').rdev || process.env.TERM === 'dumb') {
    return false;
  }
  return (descriptor === 1 ? process.stdout : process.stderr).isTTY === true;
}

const COLOURS = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 };

export type Colour = keyof typeof COLOURS;
export type Paint = (colour: Colour, text: string) => string;

export function painterFor(descriptor: Descriptor): Paint {
  const isColourful = !process.env.NO_COLOR && isTerminal(descriptor);
  return (colour, text) => (isColourful ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text);
}
