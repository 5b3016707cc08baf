// A web server's files, as the user wrote them: whatever we added before is taken out as they are read.
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { cached } from '../base/concurrency.ts';
import { AcmeError } from '../base/errors.ts';
import { listFolder } from '../base/fs/disk.ts';
import { type Mark, removeBlocks } from './blocks.ts';
import type { Directive } from './web-server.ts';

/** Its texts have one character for each byte, so that a file in any encoding is written back as it was. */
export interface ConfigFile {
  /** With links followed, so that writing to it leaves them links. */
  path: string;
  onDisk: string;
  /** Without our blocks. */
  text: string;
  marks: Mark[];
}

export class ConfigFiles {
  readonly #files = new Map<string, ConfigFile>();

  read(name: string): ConfigFile {
    const path = realpathSync(name);
    return cached(this.#files, path, () => {
      const onDisk = readFileSync(path, 'latin1');
      return { path, onDisk, ...removeBlocks(onDisk, path) };
    });
  }

  /** Those that have been read. */
  get all(): ConfigFile[] {
    return [...this.#files.values()];
  }
}

export function fromBytes(text: string): string {
  return Buffer.from(text, 'latin1').toString();
}

/** The paths that an absolute pattern names, in order. As in a shell, a wildcard skips hidden files. */
export function expandGlob(pattern: string): string[] {
  let paths = ['/'];
  for (const part of pattern.split('/').filter(Boolean)) {
    const isMatch = (name: string): boolean => globPattern(part).test(name) && (name[0] !== '.' || part[0] === '.');
    const namesIn = (path: string): string[] => (/[*?[]/.test(part) ? listFolder(path).filter(isMatch) : [part]);
    paths = paths.flatMap((path) => namesIn(path).map((name) => join(path, name)));
  }
  return paths.filter((path) => existsSync(path));
}

export function globPattern(glob: string): RegExp {
  const translate = (token: string): string => {
    if (token.length > 1) return token.replace('[!', '[^');
    return token === '*' ? '.*' : token === '?' ? '.' : `\\${token}`;
  };
  return new RegExp(`^${glob.replace(/\[[^\]\\]+\]|[^\w-]/g, translate)}$`);
}

export function isFolder(path: string): boolean {
  return statSync(path).isDirectory();
}

/** `file:line`, counted as the file is on disk. */
export function placeOf({ file, start }: Pick<Directive, 'file' | 'start'>): string {
  const ourLines = file.marks.reduce((sum, mark) => sum + (mark.offset <= start ? mark.addedLines : 0), 0);
  return `${file.path}:${file.text.slice(0, start).split('\n').length + ourLines}`;
}

export function syntaxError(file: ConfigFile, start: number, fault: string): AcmeError {
  return new AcmeError('system', `cannot read ${placeOf({ file, start })}: ${fault}`);
}
