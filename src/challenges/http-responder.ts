import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Proof, Solver } from '../acme/solver.ts';

export const CHALLENGE_PATH = '/.well-known/acme-challenge/';

/** http-01 from memory, for our own listener and for an application's server (RFC 8555 §8.3). */
export class HttpResponder implements Solver {
  readonly type = 'http-01';
  readonly #answers = new Map<string, string>();

  present({ token, value }: Proof): void {
    this.#answers.set(CHALLENGE_PATH + token, value);
  }

  cleanUp({ token }: Proof): void {
    this.#answers.delete(CHALLENGE_PATH + token);
  }

  /** Answers a request for a current token. Any other goes to `next`, or gets a 404. */
  readonly handle = (request: IncomingMessage, response: ServerResponse, next?: () => void): void => {
    const answer = this.#answers.get(request.url ?? '');
    if (answer !== undefined) response.writeHead(200, { 'content-type': 'application/octet-stream' }).end(answer);
    else if (next) next();
    else response.writeHead(404).end();
  };
}
