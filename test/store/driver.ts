// Drives a store directly, with no CA.
import { Logger } from '../../src/base/context.ts';
import { DAY, systemClock } from '../../src/base/time.ts';
import { factsOf, readCertificate } from '../../src/pki/certificate.ts';
import { readKey } from '../../src/pki/keys.ts';
import { signCertificate } from '../../src/pki/sign.ts';
import { openStore } from '../../src/store/open.ts';
import type { State } from '../../src/store/state.ts';
import type { StoredCertificate, StoreSettings } from '../../src/store/store.ts';
import { NAME, newKey } from '../support/fault-site.ts';
import { cleanUpLater } from '../support/programs.ts';

export const context = { clock: systemClock, log: new Logger() };
export const FOLDER = `certs/${NAME}`;
export const PEMS = ['privkey.pem', 'cert.pem', 'chain.pem', 'fullchain.pem'] as const;
export const ORIGIN = { ca: 'https://ca.test/directory' };
/** A moment in 2001, whose timestamp is 1000000000. */
export const THEN = 1e12;

export function storeIn(baseDir: string, settings: Partial<StoreSettings> = {}) {
  const folders = { certsDir: `${baseDir}/certs`, accountsDir: `${baseDir}/accounts`, lockFile: `${baseDir}/lock` };
  const store = openStore({ baseDir, ...folders, lock: true, ...settings }, {});
  cleanUpLater(() => store.close());
  return store;
}

const ISSUER = { key: readKey(newKey()), subject: { commonName: 'Issuer' } };
const CHAIN = signCertificate({ ...ISSUER, notBefore: Date.now() - DAY, notAfter: Date.now() + 900 * DAY });

export function newSet(key = newKey(), notBefore = Date.now() - DAY, names = [NAME]) {
  const template = { key: readKey(key), subject: { commonName: NAME }, names };
  const certificate = signCertificate({ ...template, notBefore, notAfter: notBefore + 90 * DAY }, ISSUER);
  const pems = {
    'privkey.pem': key,
    'cert.pem': certificate,
    'chain.pem': CHAIN,
    'fullchain.pem': certificate + CHAIN,
  };
  return { ...pems, 'cert.csr': 'a CSR' };
}

export type TestSet = ReturnType<typeof newSet>;

export const serialOf = (set: TestSet) => factsOf(readCertificate(set['cert.pem'])).serial;

export const withOrder = (timestamp: number) => (state: State) => ({
  ...state,
  order: { url: 'https://ca.test/order/1', account: 'https://ca.test/account/1', timestamp, origin: ORIGIN },
});

export const withLive = (set: TestSet, deployOwed?: number) => (state: State) => ({
  ...state,
  order: undefined,
  live: { serial: serialOf(set), origin: ORIGIN, deployOwed, formats: 'combined.pem' in set ? 'some' : undefined },
});

/** What a renewal does with a store. Returns the set's timestamp. */
export function issue(stored: StoredCertificate, set: TestSet, now = Date.now()) {
  const { 'privkey.pem': key, 'cert.csr': csr, ...rest } = set;
  return stored.lease(context, async (lease) => {
    const timestamp = await lease.draft({ 'privkey.pem': key, 'cert.csr': csr }, now);
    stored.apply(withOrder(timestamp));
    await stored.save();
    await lease.stage(timestamp, rest);
    await lease.publish(timestamp, withLive(set, timestamp));
    return timestamp;
  });
}

/** A promise, and the function that resolves it. */
export function gate() {
  let open = () => {};
  const passed = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { passed, open };
}
