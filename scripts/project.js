// The first import of every script. It enters the project's folder, where all their paths start. Under a Node that is
// too old, such as Debian 12's, it runs the script again on the pinned one, so that a Pi can build its own package.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { fetchNode, NODE_VERSION } from './package/pinned.js';
import { canRunBundledNode, complaintAboutNode, packageAdvice } from './runtime/node-version.cjs';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

export const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
export const NEEDED_NODE = manifest.engines.node.replace('>=', '');

const complaint = complaintAboutNode(NEEDED_NODE);
if (complaint && !canRunBundledNode()) {
  console.error(`error: ${complaint}\n${packageAdvice(manifest.version)}`);
  process.exit(1);
}
if (complaint) {
  console.error(`Node ${process.versions.node} is too old, so Node ${NODE_VERSION} from npm does the building.`);
  const { status, error } = spawnSync(fetchNode(process.arch).program, process.argv.slice(1), { stdio: 'inherit' });
  if (error) throw error;
  process.exit(status ?? 1);
}
