// Sites as their projects and users publish them, retyped, each under the real server, with curl and openssl as judges.
// A fixture's first lines say where it is from, which Apache modules it needs, and why it is declined, if it is.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { removeBlocks } from '../../src/web-servers/blocks.ts';
import { PROJECT } from '../support/index.ts';
import { canHaveMachine, type Machine, SERVERS, startMachine } from './machine.ts';

const FIXTURES = join(PROJECT, 'test/web-servers/sites');

describe.skipIf(!canHaveMachine('nginx', 'apache2'))('sites from the wild', () => {
  let machine: Machine;

  beforeAll(async () => {
    machine = await startMachine();
    const sign = await machine.startSigner();
    sign('etc/old', ['a.test', 'www.a.test', 'other.test']);
    sign('etc/ours/certs/a.test', ['a.test', 'www.a.test']);
    machine.write({
      'etc/ours/config.yaml': 'domains: [a.test, www.a.test]\nwellknown: /var/www/acme-challenge\nreload: "true"\n',
      'etc/old/passwords': 'me:x\n',
      'etc/old/pair.conf': 'ssl_certificate /etc/old/fullchain.pem;\nssl_certificate_key /etc/old/privkey.pem;\n',
      'etc/old/settings.conf': 'include /etc/old/pair.conf;\nssl_protocols TLSv1.2 TLSv1.3;\n',
    });
    await machine.must(
      'cd /etc/old; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=pi -keyout snakeoil.key -out snakeoil.pem',
    );
  });

  describe.each(['nginx', 'apache'] as const)('%s', (server) => {
    test.each(readdirSync(join(FIXTURES, server)))('%s', async (name) => {
      const text = readFileSync(join(FIXTURES, server, name), 'latin1');
      const note = (key: string) => new RegExp(`^# ${key}: (.*)`, 'm').exec(text)?.[1];
      await machine.reset(server, Buffer.from(text, 'latin1'), note('Modules') && `a2enmod -q ${note('Modules')}`);
      const [plain, secure] = [await machine.visit('http://a.test/'), await machine.visit('https://a.test/')];
      expect([plain, secure]).not.toEqual(['000', '000']);

      const { code, stdout, stderr } = await machine.sh(
        `acme configure ${server} --yes --redirect -f /etc/ours/config.yaml`,
      );
      expect(removeBlocks(machine.read(SERVERS[server].site), name).text).toBe(text);
      const reason = note('Declined');
      if (reason) {
        expect(stderr).toContain(reason);
        expect(stdout).toContain('Add these lines to');
        expect(code).toBe(1);
        expect(await machine.visit('http://a.test/')).toBe(plain);
        return;
      }
      expect(stderr).not.toContain('error');
      expect(code).toBe(0);
      machine.write({ 'var/www/acme-challenge/to-ken_1': 'proof' });
      for (const host of ['a.test', 'www.a.test']) {
        await expect.poll(() => machine.visit(`http://${host}/.well-known/acme-challenge/to-ken_1`)).toBe('200 proof');
      }
      expect(await machine.presents('/etc/ours/certs/a.test/fullchain.pem')).toBe(true);
      expect(await machine.visit('https://a.test/', '/etc/root.pem')).toBe(secure === '000' ? plain : secure);
      expect(await machine.visit('http://a.test/a%20b?c=%26')).toMatch(/^30[12] https:\/\/a\.test\/+a%20b\?c=%26$/);
    });
  });
});
