import { AcmeError } from '../../../base/errors.ts';
import { SECOND } from '../../../base/time.ts';
import { outage } from '../../../net/retry.ts';
import { credential, defineProvider, type ProviderTools } from '../definition.ts';
import type { DnsProvider } from '../provider.ts';
import { applyChange, type Change } from './change.ts';

export const duckDns = defineProvider({
  name: 'duckdns',
  settle: 10 * SECOND,
  settings: {
    token: credential('duckdns.token', 'The token shown on duckdns.org', 'DUCKDNS_TOKEN'),
    url: {
      key: 'duckdns.url',
      kind: 'url',
      default: 'https://www.duckdns.org/update',
      about: "DuckDNS's update address",
    },
  },
  create,
});

/** The label in front of `.duckdns.org`, which is all that the service knows of a name. */
export function duckDnsSubdomain(name: string): string | undefined {
  return /(?:^|\.)([a-z0-9-]+)\.duckdns\.org\.?$/.exec(name.toLowerCase())?.[1];
}

/** A subdomain holds one value, whoever sets it. */
export function duckDnsSlot(recordName: string): string | undefined {
  const subdomain = duckDnsSubdomain(recordName);
  return subdomain && `${subdomain}.duckdns.org`;
}

function create({ token, url }: { token: string; url: string }, tools: ProviderTools): DnsProvider {
  function update(subdomain: string, change: Change): Promise<void> {
    // Without `txt`, even an empty one, DuckDNS would change or erase the subdomain's IP address.
    const action = change.verb === 'set' ? { txt: change.record.value } : { txt: '', clear: 'true' };
    const target = new URL(url);
    for (const [key, value] of Object.entries({ domains: subdomain, token, ...action })) {
      target.searchParams.set(key, value);
    }
    return applyChange(tools, change, async () => {
      const reply = await tools.http.request({ url: target.href, signal: change.signal });
      const verdict = reply.status === 200 ? /^(OK|KO)(?:\r?\n|$)/.exec(reply.body.trim())?.[1] : undefined;
      if (verdict === 'OK') return;
      if (verdict === 'KO') throw refusal(subdomain);
      // The body stays out of the message: an error page may quote the URL, and so the token.
      throw (
        outage('DuckDNS', reply, tools.clock.now()) ??
        new AcmeError('unreachable', `DuckDNS answered neither OK nor KO (HTTP ${reply.status})`)
      );
    });
  }

  return {
    name: 'duckdns',
    slot: duckDnsSlot,
    async add(record, { signal }) {
      const subdomain = duckDnsSubdomain(record.name);
      if (!subdomain) throw foreignName(record.name);
      await update(subdomain, { verb: 'set', record, signal });
    },
    async remove(record) {
      const subdomain = duckDnsSubdomain(record.name);
      if (subdomain) await update(subdomain, { verb: 'remove', record });
    },
  };
}

function refusal(subdomain: string): AcmeError {
  return new AcmeError(
    'refused',
    `DuckDNS answered KO, so the token is wrong or ${subdomain}.duckdns.org belongs to another account`,
    {
      hint: `Sign in at www.duckdns.org, check that "${subdomain}" is listed, and copy the token shown there to where you keep it; "acme init" puts it into duckdns.token, beside the config.`,
    },
  );
}

function foreignName(name: string): AcmeError {
  return new AcmeError('challenge-failed', `DuckDNS cannot set the TXT record ${name}: it is not under duckdns.org`, {
    hint: `At your DNS host, make ${name} a CNAME for _acme-challenge.YOUR-SUBDOMAIN.duckdns.org.`,
  });
}
