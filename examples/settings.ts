// Settings and providers in code, with two accounts. It ends after one run.
import { once } from 'node:events';
import { CertificateManager, type Settings } from 'rehydrated';
import { caProviders, dnsProviders } from './plugin.js';

const { CORP_NAMESERVER = '' } = process.env;

const settings: Settings = {
  ca: 'acme://corp',
  accept_terms: true,
  challenge: 'dns-01',
  dns: { provider: 'corp', resolvers: [CORP_NAMESERVER], nameservers: [CORP_NAMESERVER] },
  accounts: { shop: { contact: 'shop@example.test' }, lab: { enabled: false } },
  certificates: {
    shop: { domains: ['shop.example.test', '*.shop.example.test'], account: 'shop' },
    lab: { domains: ['lab.example.test'], account: 'lab' },
  },
};

const manager = await CertificateManager.fromSettings(settings, { caProviders, dnsProviders });
manager.on('certificate', ({ alias }) => console.log(`serving ${alias}`));
await manager.start();
await once(manager, 'idle');
await manager.stop();
