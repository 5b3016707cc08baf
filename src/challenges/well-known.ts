import { accessSync, constants, existsSync, promises as fs } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Solver } from '../acme/solver.ts';
import { AcmeError, codeOf } from '../base/errors.ts';

/** http-01 through the folder that the user's web server serves at /.well-known/acme-challenge/. */
export async function wellKnownSolver(folder: string): Promise<Solver> {
  await createBelowWebRoot(folder);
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
    if (await fs.mkdir(path, { recursive: true })) await fs.chmod(path, 0o755);
  }
}
