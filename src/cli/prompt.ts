// Questions at a terminal.
import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { AcmeError, explain, invalidInput } from '../base/errors.ts';
import { print, write } from './streams.ts';

export function canAsk(): boolean {
  return Boolean(process.stdin.isTTY && process.stdout.isTTY);
}

/** Asks until `read` accepts the answer. Ctrl-C and Ctrl-D throw `aborted`. */
export async function ask<T>(question: string, read: (answer: string) => T, { isSecret = false } = {}): Promise<T> {
  for (;;) {
    // Readline echoes through its output, so a secret is typed into one that goes nowhere.
    const output = isSecret ? new Writable({ write: (_chunk, _encoding, done) => done() }) : process.stdout;
    const lines = createInterface({ input: process.stdin, output, terminal: true });
    const closed = new Promise<undefined>((resolve) => lines.once('close', () => resolve(undefined)));
    if (isSecret) write(1, question);
    const answer = await Promise.race([lines.question(question).catch(() => undefined), closed]);
    lines.close();
    if (isSecret || answer === undefined) write(1, '\n');
    if (answer === undefined) throw new AcmeError('aborted', 'interrupted');
    try {
      return read(answer.trim());
    } catch (error) {
      print(explain(error));
    }
  }
}

/** `usual` is what Enter alone means. */
export function confirm(question: string, usual: boolean): Promise<boolean> {
  return ask(`${question} ${usual ? '[Y/n]' : '[y/N]'} `, (answer) => {
    if (!/^(y(es)?|no?)?$/i.test(answer)) throw invalidInput('Please answer y or n.');
    return answer === '' ? usual : /^y/i.test(answer);
  });
}
