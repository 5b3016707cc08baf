import * as v from 'valibot';
import { AcmeError } from '../../../base/errors.ts';
import { parseJson, tryJson } from '../../../base/json.ts';
import type { Reply } from '../../../net/http.ts';
import { outage } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { applyChange } from './change.ts';

export const acmeDns = defineProvider({
  name: 'acme-dns',
  // One server takes the update and answers the CA.
  settle: 0,
  settings: {
    url: { key: 'acme_dns.url', kind: 'url', required: true, about: "The acme-dns server's API" },
    username: { key: 'acme_dns.username', kind: 'text', required: true, about: 'From its /register reply' },
    password: credential('acme_dns.password', 'From its /register reply'),
    subdomain: { key: 'acme_dns.subdomain', kind: 'word', required: true, about: 'From its /register reply' },
  },
  create,
});

type AcmeDnsOptions = Record<'url' | 'username' | 'password' | 'subdomain', string>;

/** Only a keyword such as `bad_txt` is shown; free text could quote our request. */
const Failure = v.object({ error: v.pipe(v.string(), v.regex(/^[a-z_]{1,30}$/)) });

function create({ url, username, password, ...options }: AcmeDnsOptions, tools: ProviderTools): DnsProvider {
  // People paste the registration's `fulldomain` as often as its `subdomain`.
  const subdomain = options.subdomain.toLowerCase().replace(/\..*/, '');
  const isOurs = (name: string): boolean => name.startsWith(`${subdomain}.`);

  return {
    name: 'acme-dns',
    // The service keeps two values, so a third would push out one that the CA has yet to see.
    slot: (recordName) => (isOurs(recordName) ? recordName : undefined),
    async add(record, { signal }) {
      if (!isOurs(record.name)) throw missingCname(record.name, subdomain);
      await applyChange(tools, { verb: 'set', record, signal }, async () => {
        const reply = await tools.http.request({
          url: `${url.replace(/(\/update)?\/*$/, '')}/update`,
          method: 'POST',
          headers: { 'content-type': 'application/json', 'x-api-user': username, 'x-api-key': password },
          body: JSON.stringify({ subdomain, txt: record.value }),
          signal,
        });
        if (reply.status !== 200) throw outage('acme-dns', reply, tools.clock.now()) ?? refusal(reply);
        parseJson(v.object({ txt: v.literal(record.value) }), reply.body, 'the reply of acme-dns');
      });
    },
    // acme-dns has no call to remove a value: each new one pushes out the oldest.
    remove() {},
  };
}

function refusal({ status, body }: Reply): AcmeError {
  if (status === 401 || status === 403) {
    return new AcmeError('refused', 'acme-dns did not accept the credentials', {
      hint: 'Check that the username, password and subdomain come from one registration, and that its "allowfrom" list covers this machine.',
    });
  }
  const reason = tryJson(Failure, body)?.error ?? `HTTP ${status}`;
  return new AcmeError('refused', `acme-dns refused the update (${reason})`, {
    hint: "Check the subdomain, and that the URL is that of the service's API.",
  });
}

function missingCname(name: string, subdomain: string): AcmeError {
  return new AcmeError(
    'challenge-failed',
    `acme-dns cannot set the TXT record ${name}: no CNAME leads from it to ${subdomain}`,
    {
      hint: `At your DNS host, make ${name} a CNAME for the "fulldomain" of your registration, which starts with ${subdomain}.`,
    },
  );
}
