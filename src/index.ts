// Every export is a promise to keep, so this holds only what docs/library.md uses.
export type { CaProvider } from './acme/ca.ts';
export type { Solver } from './acme/solver.ts';
export { AcmeError } from './base/errors.ts';
export type { DnsProvider } from './challenges/dns/provider.ts';
export type { Config } from './config/tree.ts';
export type { HookModule } from './hooks/events.ts';
export { AcmeClient } from './library/client.ts';
export { CertificateManager } from './library/manager.ts';
export { generateKey } from './pki/keys.ts';
