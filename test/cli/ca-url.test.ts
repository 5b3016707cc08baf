import { expect, test } from 'vitest';
import { startService, workspace } from '../support/index.ts';

test.each([
  ['404', { status: 404, body: 'not found' }],
  ['its front page', { body: '<html>Welcome</html>' }],
])("where the CA's URL lacks its path and the host answers with %s, a run says so", async (_, reply) => {
  const { url } = await startService(() => reply);
  const home = workspace({ 'domains.txt': 'a.test' }).config({ ca: url, accept_terms: true, listen: '127.0.0.1:8080' });
  expect((await home.acme(['renew'])).stderr).toContain("Give the whole URL of the CA's directory");
});
