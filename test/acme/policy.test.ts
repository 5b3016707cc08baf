import { expect, test } from 'vitest';
import { orderRefusals, registrationRefusals } from '../../src/acme/policy.ts';
import { resolveCa } from '../../src/acme/presets.ts';
import { explain } from '../../src/base/errors.ts';

const many = (count) => Array.from({ length: count }, (_, index) => `n${index}.a.org`);
const matching = (patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

test.each([
  [{ names: ['*.pi.duckdns.org', 'ha.pi.duckdns.org'] }, [/Remove ha\.pi\.duckdns\.org/]],
  [{ names: ['*.pi.duckdns.org', 'pi.duckdns.org', 'a.b.pi.duckdns.org', '*.b.duckdns.org'] }, []],
  [{ names: ['*.a.org', '*.b.a.org'] }, []],
  [{ names: ['192.168.1.5'] }, [/private address.*dns-01/]],
  [{ names: ['a.org'], keyAlgo: 'rsa', keySize: 8192 }, [/Set key_size to 2048, 3072 or 4096/]],
  [{ names: ['192.0.2.1'] }, [/profile: shortlived/]],
  [{ names: ['2001:db8::1'], profile: 'tlsserver' }, [/profile: shortlived/]],
  [{ names: ['192.0.2.1', '*.0.2.org'], profile: 'shortlived' }, []],
  [{ names: many(100) }, []],
  [{ names: many(101) }, [/100 names, and here are 101/]],
  [{ names: many(25), profile: 'tlsserver' }, []],
  [{ names: many(26), profile: 'shortlived' }, [/25 names/]],
  [{ names: many(101), profile: 'of-the-future' }, []],
  [{ names: ['a.org'], notAfter: 1 }, [/Remove not_after/]],
  [{ names: ['pi', 'pi.local', '*.home.arpa'] }, [/public DNS/, /public DNS/, /public DNS/]],
  [{ names: ['a_b.org', 'ab--c.org', 'xn--bcher-kva.org'] }, [/underscore/, /"--"/]],
  [{ names: ['a.b.c.d.e.f.g.h.i.j.org', '*.z.c.d.e.f.g.h.i.j.org'] }, [/10 labels/]],
])("Let's Encrypt's objections, case %#", (wanted, patterns) => {
  for (const ca of ['letsencrypt', 'acme://letsencrypt.org/staging']) {
    expect(orderRefusals(resolveCa(ca), wanted).map(explain)).toEqual(matching(patterns));
  }
  expect(orderRefusals(resolveCa('https://ca.test/directory'), wanted)).toEqual([]);
});

test.each([
  ['letsencrypt', [], false, []],
  ['letsencrypt', ['me@example.org'], false, [/me@example\.org/]],
  ['zerossl', [], false, [/Set contact/]],
  ['zerossl', [], true, []],
  ['zerossl', ['me@a.org'], false, []],
  ['google', [], true, [/Set contact/]],
  ['sslcom-rsa', [], false, [/Set contact/, /eab_kid/]],
  ['actalis', [], false, [/eab_kid/]],
  ['actalis', [], true, []],
])('registering at %s with the contact %j (binding: %s)', (ca, contact, hasBinding, patterns) => {
  expect(registrationRefusals(resolveCa(ca), { contact, hasBinding }).map(explain)).toEqual(matching(patterns));
});
