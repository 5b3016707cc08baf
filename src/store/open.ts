import { FileStore } from './files/file-store.ts';
import type { SharedStore } from './postgres/postgres-store.ts';
import type { Store, StoreSettings } from './store.ts';

export { openReader } from './files/reader.ts';

/** Touches nothing until the store is used. `umask` is the process's, if the caller has set it. */
export function openStore(settings: StoreSettings, { umask }: { umask?: number }): Store {
  const files = new FileStore(settings, umask);
  const url = settings.store;
  if (url === undefined) return files;
  // The database's driver is large, so it is loaded at the first call that needs it.
  let loading: Promise<SharedStore> | undefined;
  const store = (): Promise<SharedStore> => {
    loading ??= import('./postgres/postgres-store.ts').then(
      ({ PostgresStore }) => new PostgresStore(url, settings, files),
    );
    return loading;
  };
  return {
    lock: async (context, task) => (await store()).lock(context, task),
    open: async (...args) => (await store()).open(...args),
    discard: async (alias) => (await store()).discard(alias),
    withAccount: async (name, context, task) => (await store()).withAccount(name, context, task),
    watch: async (...args) => (await store()).watch(...args),
    readLive: async (alias) => (await store()).readLive(alias),
    updateState: async (...args) => (await store()).updateState(...args),
    lagging: async () => (await store()).lagging(),
    revoked: async (...args) => (await store()).revoked(...args),
    remove: async (...args) => (await store()).remove(...args),
    archive: files.archive,
    close: async (nextRunWithin) => (await loading)?.close(nextRunWithin),
    notes: {
      clockOffset: async () => (await store()).notes.clockOffset(),
      get: async (key) => (await store()).notes.get(key),
      list: async (prefix) => (await store()).notes.list(prefix),
      update: async (...args) => (await store()).notes.update(...args),
    },
    agenda: {
      get: async (alias) => (await store()).agenda.get(alias),
      set: async (...args) => (await store()).agenda.set(...args),
      due: async (...args) => (await store()).agenda.due(...args),
      page: async (...args) => (await store()).agenda.page(...args),
    },
  };
}
