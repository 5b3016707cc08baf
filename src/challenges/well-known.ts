import { accessSync, constants, existsSync, promises as fs } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Solver } from '../acme/solver.ts';
import { Semaphore } from '../base/concurrency.ts';
import { AcmeError, codeOf } from '../base/errors.ts';

const creating = new Semaphore(1);

/** http-01 through the folder that the user's web server serves at /.well-known/acme-challenge/. */
export async function wellKnownSolver(folder: string): Promise<Solver> {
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
  return {
    type: 'http-01',
    async present({ token, value }) {
      const file = join(folder, token);
      await fs.writeFile(file, value);
      // The web server runs as another user.
      await fs.chmod(file, 0o644);
    },
    cleanUp: ({ token }) => fs.rm(join(folder, token), { force: true }),
  };
}

/** Any other missing folder is more likely a typing mistake, which creating it would turn into a failed validation. */
async function createBelowWebRoot(folder: string): Promise<void> {
  if (!folder.endsWith('/.well-known/acme-challenge') || !existsSync(dirname(dirname(folder)))) return;
  for (const path of [dirname(folder), folder]) {
    if (existsSync(path)) continue;
    // Opened up before it gets its name: a run that died in between would leave it closed to the web server for good.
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
