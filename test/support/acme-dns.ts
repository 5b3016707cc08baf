import { randomBytes, randomUUID } from 'node:crypto';
import * as v from 'valibot';
import type { DnsServer } from './dns-server.ts';
import { startService } from './servers.ts';

const Update = v.pipe(v.string(), v.parseJson(), v.strictObject({ subdomain: v.string(), txt: v.string() }));

/** acme-dns with one registration. It serves the two latest values, and has no way to remove one. */
export async function startAcmeDns(dns: DnsServer) {
  const account = { username: randomUUID(), password: randomBytes(30).toString('base64url'), subdomain: randomUUID() };
  const fullDomain = `${account.subdomain}.auth.test`;

  const service = await startService(({ method, path, headers, body }) => {
    if (method !== 'POST' || path !== '/update') return { status: 404, body: 'no such page' };
    const forbidden = { status: 401, body: { error: 'forbidden' } };
    if (headers['x-api-user'] !== account.username || headers['x-api-key'] !== account.password) return forbidden;
    const update = v.safeParse(Update, body);
    if (!update.success) return { status: 400, body: { error: 'malformed_json_payload' } };
    const { subdomain, txt } = update.output;
    if (subdomain !== account.subdomain) return forbidden;
    if (!/^[\w-]{43}$/.test(txt)) return { status: 400, body: { error: 'bad_txt' } };
    dns.set(fullDomain, 'TXT', ...dns.txt(fullDomain).slice(-1), txt);
    return { body: { txt } };
  });

  return {
    ...service,
    fullDomain,
    credentials: { url: service.url, ...account },
    /** Creates the CNAME that a user sets up once for a name. */
    delegate: (name: string) => void dns.set(`_acme-challenge.${name}`, 'CNAME', fullDomain),
  };
}
