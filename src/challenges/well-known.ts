import { accessSync, constants, existsSync, promises as fs } from 'node:fs';
import { dirname } from 'node:path';
import type { Proof, Solver } from '../acme/solver.ts';
import { Semaphore } from '../base/concurrency.ts';
import { AcmeError, codeOf } from '../base/errors.ts';

const creating = new Semaphore(1);

/** Throws unless we can write to the folder that the user's web server serves at /.well-known/acme-challenge/. */
export async function prepareWellKnown(folder: string): Promise<void> {
  // Certificates take turns: a rename would replace an empty folder that another is about to write into.
  await creating.run(() => createBelowWebRoot(folder));
  try {
    accessSync(folder, constants.W_OK | constants.X_OK);
  } catch (cause) {
    const fault = codeOf(cause) === 'ENOENT' ? 'does not exist' : 'is not a folder that we can write to';
    throw new AcmeError('invalid-input', `the wellknown folder ${folder} ${fault}`, {
      hint: 'Create it, and have your web server serve it at /.well-known/acme-challenge/.',
      cause,
    });
  }
}

/** http-01 through files. A name without a folder is left to `otherwise`. */
export function wellKnownSolver(fileFor: (proof: Proof) => string | undefined, otherwise?: Solver): Solver {
  return {
    type: 'http-01',
    async present(proof, options) {
      const file = fileFor(proof);
      if (!file) return otherwise?.present(proof, options);
      await fs.writeFile(file, proof.value);
      // The web server runs as another user.
      await fs.chmod(file, 0o644);
    },
    cleanUp(proof) {
      const file = fileFor(proof);
      return file ? fs.rm(file, { force: true }) : otherwise?.cleanUp(proof);
    },
  };
}

/** Any other missing folder is more likely a typing mistake, which creating it would turn into a failed validation. */
async function createBelowWebRoot(folder: string): Promise<void> {
  if (!folder.endsWith('/.well-known/acme-challenge') || !existsSync(dirname(dirname(folder)))) return;
  for (const path of [dirname(folder), folder]) {
    if (existsSync(path)) continue;
    // The mode is set before the rename. Otherwise a kill in between would leave it closed to the web server for good.
    const draft = await fs.mkdtemp(`${path}.`);
    try {
      await fs.chmod(draft, 0o755);
      await fs.rename(draft, path);
    } catch (error) {
      await fs.rmdir(draft).catch(() => {});
      if (!existsSync(path)) throw error;
    }
  }
}
