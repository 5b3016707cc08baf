import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { freePort, installed, start, startPebble, workspace } from '../support/index.ts';
import { recipe, servedBy } from '../support/recipes.ts';
import { CLEAN } from '../support/site.ts';

const CATALINA = '/usr/share/tomcat10/bin/catalina.sh';

/** Debian's own conf/web.xml is readable only by root and Tomcat. */
const WEB_XML = `<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0">
  <servlet>
    <servlet-name>default</servlet-name>
    <servlet-class>org.apache.catalina.servlets.DefaultServlet</servlet-class>
  </servlet>
  <servlet-mapping><servlet-name>default</servlet-name><url-pattern>/</url-pattern></servlet-mapping>
</web-app>`;

test.skipIf(!installed(CATALINA, 'java', 'pebble'))(
  'Tomcat starts on a placeholder, and serves each new keystore',
  async () => {
    const pebble = await startPebble();
    const [home, port] = [
      workspace({ 'keystore.password': 'correct horse\n', 'conf/web.xml': WEB_XML }),
      await freePort(),
    ];
    home.mkdir('webapps/ROOT');
    home.write({
      'conf/server.xml': recipe('tomcat-server.xml', {
        'example.org': 'a.test',
        '/etc/acme': home.folder,
        'port="80"': `address="127.0.0.1" port="${pebble.httpPort}"`,
        'port="443"': `address="127.0.0.1" port="${port}"`,
        'checkPeriod="3600"': 'checkPeriod="1"',
        '<Server ': '<Server periodicEventDelay="1" ',
      }),
    });
    const settings = recipe('tomcat.yaml', {
      'example.org': 'a.test',
      '/var/lib/tomcat10': home.folder,
      'key_group: tomcat': `key_group: ${process.getgid?.()}`,
    });
    home.config(parse(settings), pebble.settings);
    const served = () => servedBy(port, 'www.a.test', pebble.rootFile);

    expect(await home.acme(['bootstrap'])).toMatchObject(CLEAN);
    const env = {
      CATALINA_BASE: home.folder,
      CATALINA_TMPDIR: home.mkdir('temp'),
      JAVA_OPTS: '-XX:TieredStopAtLevel=1',
    };
    const tomcat = start(CATALINA, ['run'], { env });
    await tomcat.waitFor('Server startup in');
    expect(tomcat.output()).not.toContain('SEVERE');
    expect(await served()).toEqual({ serial: await home.serial('a.test'), trusted: false });
    expect(await home.acme(['register', '--accept-terms'])).toMatchObject(CLEAN);

    for (const flags of [[], ['--force']]) {
      expect(await home.acme(['renew', ...flags])).toMatchObject(CLEAN);
      const expected = { serial: await home.serial('a.test'), trusted: true };
      await expect.poll(served, { timeout: 50_000, interval: 300 }).toEqual(expected);
    }
    expect(statSync(home.path('certs/a.test/keystore.p12')).mode & 0o777).toBe(0o640);
    expect(tomcat.running()).toBe(true);
  },
);
