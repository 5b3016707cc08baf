// What follows from `install` for the other settings, and for the other certificates.
import { existsSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { invalidInput } from '../base/errors.ts';
import type { Settings } from '../renewal/settings.ts';
import { FORMAT_FILES, type Format } from '../store/layout.ts';

/** A copy of combined.pem needs a combined.pem. */
export function withCopiedFormats({ formats, install }: Pick<Settings, 'formats' | 'install'>): Format[] {
  const isCopied = (format: Format): boolean => install.some(({ file }) => file === FORMAT_FILES[format]);
  return [...new Set([...formats, ...(['pkcs12', 'combined'] as const).filter(isCopied)])];
}

/** The files that copies go to. Two copies in one would replace each other, and reload the service, on every run. */
export class CopyTargets {
  readonly #aliases = new Map<string, string>();

  /** Throws, and claims none, if one of this certificate's targets is not free. */
  claim(
    alias: string,
    { install, certsDir, domainsTxt }: Pick<Settings, 'install' | 'certsDir' | 'domainsTxt'>,
    configFile: string | undefined,
  ): void {
    const targets = install.map(({ to, host }) => (host ? `${host}:` : '') + to.replaceAll('{alias}', () => alias));
    const places = targets.map((target, index) => (install[index]?.host ? target : placeBehind(target)));
    for (const [index, target] of targets.entries()) {
      const place = places[index] ?? target;
      if (`${target}/`.startsWith(`${certsDir}/`)) {
        throw invalidInput(`${target} is inside certs_dir`, 'Give the copy a place of its own, or use the live file.');
      }
      if (target === domainsTxt || target === configFile) {
        throw invalidInput(`${target} holds your settings`, 'Give the copy a file of its own.');
      }
      if (places.indexOf(place) < index) throw invalidInput(`two copies go to ${place}`, 'Give each its own file.');
      const other = this.#aliases.get(place);
      if (other === undefined) continue;
      throw invalidInput(
        `${target} is a copy of the certificate "${other}" already`,
        'Put {alias} in the path, or move "install" under one certificate.',
      );
    }
    for (const place of places) this.#aliases.set(place, alias);
  }
}

/** Like realpath, but the end of the path need not exist. */
export function placeBehind(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  return path === dirname(path) ? path : join(placeBehind(dirname(path)), basename(path));
}
