// In config.yaml: "plugins: ./plugin.js", "ca: acme://corp" and "dns: { provider: corp }".
import { readFileSync } from 'node:fs';
import type { CaProvider, DnsProvider } from 'rehydrated';

const { CORP_CA = '', CORP_ROOT = '', CORP_DNS = '' } = process.env;

export const caProviders: CaProvider[] = [
  {
    name: 'corp',
    accepts: (uri) => uri.protocol === 'acme:' && uri.host === 'corp',
    resolve: () => ({
      directoryUrl: CORP_CA,
      trust: { roots: [readFileSync(CORP_ROOT, 'utf8')], pinned: true },
      // This CA lists renewal information but does not keep it up to date.
      amendDirectory: ({ renewalInfo: _, ...directory }) => directory,
    }),
  },
];

async function change(method: string, name: string, value: string, signal?: AbortSignal): Promise<void> {
  const { ok, status } = await fetch(`${CORP_DNS}/txt/${name}/${value}`, { method, signal: signal ?? null });
  if (!ok) throw new Error(`HTTP ${status}`);
}

export const dnsProviders: DnsProvider[] = [
  {
    name: 'corp',
    add: ({ name, value }, { signal }) => change('PUT', name, value, signal),
    remove: ({ name, value }) => change('DELETE', name, value),
  },
];
