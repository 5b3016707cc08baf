import * as v from 'valibot';
import { type Access, sync } from '../../base/fs/disk.ts';
import { isRecord, tryJson } from '../../base/json.ts';
import type { Layout } from '../layout.ts';
import { mergeStates } from '../merge.ts';
import { parseState, type State } from '../state.ts';
import { readBookkeeping, replaceBookkeeping } from './bookkeeping.ts';
import type { Grant } from './grants.ts';

const GrantedSchema = v.object({ granted: v.object({ mode: v.number(), gid: v.optional(v.number()) }) });

type Content = State & { granted?: Grant };

/** A folder's state.json: the certificate's state, and beside it what `key_mode` and `key_group` last granted. */
export class StateFile {
  state: State = { version: 1 };
  granted: Grant | undefined;
  readonly #paths: Layout;
  readonly #access: Access;
  /** As last read or written. */
  #text: string | undefined;
  #saved: Content = { version: 1 };

  constructor(paths: Layout, access: Access) {
    this.#paths = paths;
    this.#access = access;
    this.load();
  }

  load(): void {
    this.#text = readBookkeeping(this.#paths.live('state.json'));
    this.state = parseState(this.#text);
    this.granted = this.#text?.includes('"granted"') ? tryJson(GrantedSchema, this.#text)?.granted : undefined;
    this.#saved = this.#content();
  }

  /** Another process may have written it meanwhile. Where both changed one part, the holder of the lease is right. */
  async save(hasLease: boolean): Promise<void> {
    if (isSame(this.#content(), this.#saved)) return;
    const file = this.#paths.live('state.json');
    const found = readBookkeeping(file);
    if (found !== undefined && found !== this.#text) {
      const [base, theirs] = [parseState(this.#text), parseState(found)];
      this.state = hasLease ? mergeStates(base, this.state, theirs) : mergeStates(base, theirs, this.state);
    }
    const content = this.#content();
    const text = `${JSON.stringify(content, null, 2)}\n`;
    const write = (): Promise<void> => replaceBookkeeping(file, text, this.#access);
    // The holder of the lease takes any temporary file for litter.
    await (hasLease ? write() : write().catch(write));
    await sync(this.#paths.folder);
    this.#text = text;
    this.#saved = content;
  }

  #content(): Content {
    return { ...this.state, granted: this.granted };
  }
}

/** Transitions keep the parts that they do not change, so with nothing due this takes a few comparisons. */
function isSame(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (!isRecord(a) || !isRecord(b)) return JSON.stringify(a) === JSON.stringify(b);
  return [...Object.keys(a), ...Object.keys(b)].every((key) => isSame(a[key], b[key]));
}
