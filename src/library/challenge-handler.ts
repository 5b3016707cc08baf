import { readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { join } from 'node:path';
import { isToken } from '../acme/proof.ts';
import { CHALLENGE_PATH, HttpResponder } from '../challenges/http.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { Notes } from '../store/store.ts';

/**
 * Answers http-01 inside an application's server: from memory, from the store's notes for other processes and hosts,
 * and from the `wellknown` folders, where a hook or another client may leave its answers.
 */
export class ChallengeHandler {
  readonly responder: HttpResponder;
  #folders: string[] = [];

  constructor(notes: Pick<Notes, 'get'>) {
    this.responder = new HttpResponder(notes);
  }

  configure({ settings, certificates }: Configuration): void {
    const all = [settings, ...certificates.map((spec) => spec.settings)];
    this.#folders = [...new Set(all.flatMap(({ wellknown }) => wellknown ?? []))];
  }

  handle(request: IncomingMessage, response: ServerResponse, next?: () => void): void {
    const pass = (): void => (next ? next() : void response.writeHead(404).end());
    const { url = '' } = request;
    const token = url.startsWith(CHALLENGE_PATH) ? url.slice(CHALLENGE_PATH.length) : '';
    this.responder.handle(request, response, () => {
      // Base64url only, so a request cannot name any file outside the folder.
      if (!isToken(token)) return pass();
      Promise.any(this.#folders.map((folder) => readFile(join(folder, token)))).then((answer) => {
        if (!response.headersSent) response.writeHead(200, { 'content-type': 'application/octet-stream' }).end(answer);
      }, pass);
    });
  }
}
