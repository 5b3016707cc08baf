export type { Fault } from './faults.ts';
export type {
  Account,
  Authorization,
  Certificate,
  Challenge,
  Endpoint,
  LoggedRequest,
  Order,
  RenewalWindow,
  Reply,
} from './model.ts';
export type { TestCaOptions } from './options.ts';
export { TestCa } from './test-ca.ts';
