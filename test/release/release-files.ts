// What `npm run package` built.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from '../support/index.ts';

export const manifest = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));

export const release = (name: string) => join(PROJECT, 'release', name);
export const debName = (arch: string) => `rehydrated_${manifest.version.replace('-', '~')}_${arch}.deb`;
export const isRoot = process.getuid?.() === 0;
