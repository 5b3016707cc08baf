import type { Note, Notes } from './store.ts';

/** Notes that last as long as the process. */
export function memoryNotes(): Notes {
  const notes = new Map<string, Note>();
  return {
    clockOffset: async () => 0,
    get: async (key) => notes.get(key)?.value,
    list: async (prefix) =>
      new Map([...notes].flatMap(([key, { value }]) => (key.startsWith(prefix) ? [[key, value]] : []))),
    async update(key, change) {
      const next = change(notes.get(key)?.value);
      if (next) notes.set(key, next);
      else notes.delete(key);
    },
  };
}
