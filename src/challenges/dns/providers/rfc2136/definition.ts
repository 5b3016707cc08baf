import { credential, defineProvider, errorsOf } from '../../definition.ts';
import { readKey, TSIG_ALGORITHMS } from './key-file.ts';

export const rfc2136 = defineProvider({
  name: 'rfc2136',
  // We look at every one of the zone's servers, and one's own are seldom more than one machine each.
  settle: 0,
  settings: {
    server: { key: 'rfc2136.server', kind: 'server', required: true, about: 'The name server that takes updates' },
    zone: { key: 'rfc2136.zone', kind: 'word', about: 'The zone to update; by default the server is asked' },
    keyName: { key: 'rfc2136.key_name', kind: 'text', about: "The TSIG key's name, unless the secret is a key file" },
    keyAlgorithm: {
      key: 'rfc2136.key_algorithm',
      kind: TSIG_ALGORITHMS,
      default: 'hmac-sha256',
      about: 'Its algorithm, unless the secret is a key file',
    },
    keySecret: credential('rfc2136.key_secret', 'Its secret in base64, or the whole key file that tsig-keygen wrote'),
  },
  unmet: (options) => errorsOf(() => readKey(options)),
  async create(options, tools) {
    const { dynamicUpdates } = await import('./update.ts');
    return dynamicUpdates({ ...options, ...readKey(options) }, tools);
  },
});
