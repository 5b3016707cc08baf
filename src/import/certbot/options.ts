import { existsSync } from 'node:fs';
import { checkWritten, located } from '../../base/user-file.ts';
import { readOldText } from '../old-files.ts';
import type { Section } from './configobj.ts';

/** certbot's options, however they were spelled. Later sections win. */
export class Options {
  readonly #values: Section;

  constructor(...sections: (Section | undefined)[]) {
    const entries = sections.flatMap((section) => [...(section ?? [])]);
    this.#values = new Map(entries.map(([key, value]) => [usualName(key), value]));
  }

  list(name: string): string[] {
    // Python's word for "not set".
    return (this.#values.get(name) ?? []).filter((item) => item !== '' && item !== 'None');
  }

  text(name: string): string | undefined {
    return this.list(name).join(', ') || undefined;
  }

  flag(name: string): boolean | undefined {
    const text = this.text(name);
    return text === undefined ? undefined : /^(true|yes|on|1)$/i.test(text);
  }
}

/** Plug-ins once had their package's name and a colon in front. */
export function withoutPackage(name: string): string {
  return name.slice(name.indexOf(':') + 1);
}

function usualName(key: string): string {
  const name = withoutPackage(key).replace(/^-+/, '').replaceAll('-', '_');
  return name === 'renew_hook' ? 'deploy_hook' : name;
}

/** cli.ini has a flag on each line, in a looser syntax than the other files: no lists, and `=` is optional. */
export function readCliIni(file: string): Section {
  const section: Section = new Map();
  if (!existsSync(file)) return section;
  for (const [index, line] of readOldText(file).split('\n').entries()) {
    const [, key, written = ''] = /^([\w-]+)\s*[:=]?(.*)$/.exec(line.trim()) ?? [];
    if (key === undefined) continue;
    const value = /^\s*(["'])(.*?)\1\s*(?:\s[;#].*)?$/.exec(written)?.[2] ?? written.replace(/\s[;#].*/, '').trim();
    try {
      checkWritten(value);
    } catch (error) {
      throw located(`${file}:${index + 1}`, error);
    }
    section.set(key, [value || (/^[\w-]+\s*[:=]/.test(line.trim()) ? '' : 'true')]);
  }
  return section;
}
