// http-01 (RFC 8555 §8.3): answered from memory, or through files that the user's web server serves.
import { accessSync, constants, existsSync, promises as fs } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { dirname } from 'node:path';
import { isToken } from '../acme/proof.ts';
import type { Proof, Solver } from '../acme/solver.ts';
import { Semaphore } from '../base/concurrency.ts';
import { AcmeError, codeOf } from '../base/errors.ts';
import { giveTo } from '../base/fs/disk.ts';
import { ownerToKeep } from '../base/fs/owner.ts';
import type { Notes } from '../store/store.ts';
import { findPublished, type Published } from './open-challenges.ts';

export const CHALLENGE_PATH = '/.well-known/acme-challenge/';

/** `file` is where the answer is left, if it is. */
export function httpNote({ token, value }: Proof, file?: string): { id: string; published: Published } {
  return { id: `http-01 ${token}`, published: { kind: 'http-01', answer: value, file } };
}

/** http-01 from memory, for our own listener and for an application's server (RFC 8555 §8.3). */
export class HttpResponder implements Solver {
  readonly type = 'http-01';
  readonly #answers = new Map<string, string>();
  readonly #notes: Pick<Notes, 'get'> | undefined;

  /** With `notes`, it also answers the challenges of other processes. */
  constructor(notes?: Pick<Notes, 'get'>) {
    this.#notes = notes;
  }

  present({ token, value }: Proof): void {
    this.#answers.set(token, value);
  }

  cleanUp({ token }: Proof): void {
    this.#answers.delete(token);
  }

  /** Answers a request for a current token. Any other goes to `next`, or gets a 404. */
  readonly handle = ({ url = '' }: IncomingMessage, response: ServerResponse, next?: () => void): void => {
    const reply = (answer: string | undefined, failure = 404): void => {
      if (response.headersSent) return;
      if (answer !== undefined) response.writeHead(200, { 'content-type': 'application/octet-stream' }).end(answer);
      else if (next) next();
      else response.writeHead(failure).end();
    };
    const token = url.startsWith(CHALLENGE_PATH) ? url.slice(CHALLENGE_PATH.length) : '';
    if (this.#notes && !this.#answers.has(token) && isToken(token)) {
      findPublished(this.#notes, `http-01 ${token}`).then(
        (published) => reply(published?.kind === 'http-01' ? published.answer : undefined),
        () => reply(undefined, 503),
      );
    } else reply(this.#answers.get(token));
  };
}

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
      hint:
        codeOf(cause) !== 'ENOENT'
          ? 'Run as a user who may, or give the folder to this user with chown.'
          : /known|:\//i.test(folder)
            ? "Correct it: it is your web root's folder, followed by /.well-known/acme-challenge."
            : 'Create it, and have your web server serve it at /.well-known/acme-challenge/.',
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
      await giveTo(ownerToKeep(dirname(path)), draft);
      await fs.rename(draft, path);
    } catch (error) {
      await fs.rmdir(draft).catch(() => {});
      if (!existsSync(path)) throw error;
    }
  }
}
