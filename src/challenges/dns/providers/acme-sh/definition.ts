// Any DNS script of the user's own acme.sh.

import { invalidInput } from '../../../../base/errors.ts';
import { SECOND } from '../../../../base/time.ts';
import { locateScript, type Script } from '../../../../hooks/acme-sh/locate.ts';
import { defineProvider, errorsOf } from '../../definition.ts';

export const acmeSh = defineProvider({
  name: 'acme.sh',
  // As long as acme.sh waits at least.
  settle: 20 * SECOND,
  settings: {
    home: { key: 'acme_sh.home', kind: 'path', about: 'The folder with acme.sh and dnsapi/; by default ~/.acme.sh' },
    api: { key: 'acme_sh.api', kind: 'text', required: true, about: "The script's name, such as dns_ovh" },
    envFile: { key: 'acme_sh.env_file', kind: 'path', about: "The script's variables, as lines of NAME='value'" },
  },
  unmet: (options) => errorsOf(() => locateDnsScript(options)),
  async create(options, tools) {
    return (await import('./provider.ts')).scriptProvider(locateDnsScript(options), options.envFile, tools);
  },
});

function locateDnsScript({ home, api }: { home?: string; api: string }): Script {
  const hint = 'Set acme_sh.api to the name of a DNS script, such as dns_ovh.';
  const name = /^(?:dns_)?(\w+)(?:\.sh)?$/.exec(api)?.[1];
  if (!name) throw invalidInput(`"${api}" is not the name of a DNS script`, hint);
  return locateScript(home, 'dnsapi', `dns_${name}`, hint);
}
