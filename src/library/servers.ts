// What a manager adds to the application's servers: a default certificate, and answers to http-01.

import { readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { join } from 'node:path';
import type { SecureContextOptions, Server } from 'node:tls';
import { isToken } from '../acme/proof.ts';
import type { Logger } from '../base/context.ts';
import { CHALLENGE_PATH, HttpResponder } from '../challenges/http.ts';
import type { Configuration } from '../renewal/settings.ts';
import type { Notes } from '../store/store.ts';
import type { Served } from './cache.ts';

/** The servers that show the default certificate to clients that send no name. */
export class AttachedServers {
  readonly #tls: SecureContextOptions;
  readonly #log: Logger;
  readonly #servers = new Set<Server>();
  #shown: Served | undefined;
  #isMixed = false;

  constructor(tls: SecureContextOptions, log: Logger) {
    this.#tls = tls;
    this.#log = log;
  }

  add(server: Server): void {
    this.#servers.add(server);
    if (this.#shown || this.#isMixed) this.#equip(server);
  }

  /**
   * Node adds the certificate from `sniCallback` to the server's own, and OpenSSL keeps one per kind of key and lets
   * the client's preference choose. With a default of the other kind, clients that do send a name would get the wrong
   * certificate, so while the kinds are mixed, those that send none have to go without.
   */
  show(wanted: Served | undefined, isMixed: boolean): void {
    const shown = isMixed ? undefined : wanted;
    if (shown?.fullchain === this.#shown?.fullchain && isMixed === this.#isMixed) return;
    this.#shown = shown;
    this.#isMixed = isMixed;
    for (const server of this.#servers) this.#equip(server);
  }

  #equip(server: Server): void {
    server.setSecureContext({ ...this.#tls, key: this.#shown?.key, cert: this.#shown?.fullchain });
    if (this.#isMixed) {
      this.#log.warn('clients without SNI get no certificate while RSA and ECDSA keys are both in use');
    }
  }
}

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
