// Whatever holds a private key is encrypted before it leaves this host.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import * as v from 'valibot';
import { AcmeError, attempt, invalidInput } from '../../base/errors.ts';
import { tryJson } from '../../base/json.ts';
import { SET_FILES, type SetContents } from '../layout.ts';

const NONCE_LENGTH = 12;
const TAG_LENGTH = 16;

const SetSchema = v.record(v.picklist(SET_FILES), v.string());

/** AES-256-GCM. Each value is bound to its `place`, so that it opens nowhere else, such as under another alias. */
export class Sealer {
  readonly #hexKey: string | undefined;

  constructor(hexKey: string | undefined) {
    this.#hexKey = hexKey;
  }

  get #key(): Buffer {
    if (this.#hexKey !== undefined) return Buffer.from(this.#hexKey, 'hex');
    throw invalidInput('store needs store_key', 'Make one with "openssl rand -hex 32", and give it to every host.');
  }

  /** Base64 of the nonce, the tag and the ciphertext. */
  seal(place: string, text: string): string {
    const nonce = randomBytes(NONCE_LENGTH);
    const cipher = createCipheriv('aes-256-gcm', this.#key, nonce).setAAD(Buffer.from(place));
    const body = Buffer.concat([cipher.update(text), cipher.final()]);
    return Buffer.concat([nonce, cipher.getAuthTag(), body]).toString('base64');
  }

  /** Undefined if it was sealed with another key or for another place, or has been changed. */
  tryOpen(place: string, sealed: string): string | undefined {
    const [key, bytes] = [this.#key, Buffer.from(sealed, 'base64')];
    return attempt(() => {
      const options = { authTagLength: TAG_LENGTH };
      const cipher = createDecipheriv('aes-256-gcm', key, bytes.subarray(0, NONCE_LENGTH), options);
      cipher.setAAD(Buffer.from(place)).setAuthTag(bytes.subarray(NONCE_LENGTH, NONCE_LENGTH + TAG_LENGTH));
      return Buffer.concat([cipher.update(bytes.subarray(NONCE_LENGTH + TAG_LENGTH)), cipher.final()]).toString();
    });
  }

  open<T>(place: string, sealed: string, schema: v.GenericSchema<unknown, T>): T {
    const value = tryJson(schema, this.tryOpen(place, sealed) ?? '');
    if (value !== undefined) return value;
    throw new AcmeError('malformed', `the ${place} in the database is damaged`, {
      hint: "Delete its row; a host's next run uploads its own copy.",
    });
  }

  sealSet(place: string, contents: SetContents): string {
    const files = Object.entries(contents).filter(([, content]) => content !== undefined);
    const encoded = files.map(([name, content]) => [name, Buffer.from(content).toString('latin1')]);
    return this.seal(place, JSON.stringify(Object.fromEntries(encoded)));
  }

  openSet(place: string, sealed: string): SetContents {
    const files = Object.entries(this.open(place, sealed, SetSchema));
    return Object.fromEntries(files.map(([name, content]) => [name, Buffer.from(content, 'latin1')]));
  }
}
