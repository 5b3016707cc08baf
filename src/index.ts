// Every export is a promise to keep, so this holds only what the files in examples/ use.
export type { CaProvider } from './acme/ca.ts';
export type { Order } from './acme/resources.ts';
export type { Solver } from './acme/solver.ts';
export { AcmeError } from './base/errors.ts';
export type { DnsProvider } from './challenges/dns/provider.ts';
export type { Config as Settings } from './config/yaml/tree.ts';
export type { HookModule } from './hooks/events.ts';
export { AcmeClient, generateKey } from './library/client.ts';
export { CertificateManager } from './library/manager.ts';
