// dns-01 by hand, over several runs. Between them, only the account's key and two URLs are kept.
//   CA=letsencrypt-test node steps.js order example.org '*.example.org'   prints the records to set
//   CA=letsencrypt-test node steps.js finish                              once they are set
//   CA=letsencrypt-test node steps.js revoke
import { readFile, writeFile } from 'node:fs/promises';
import { AcmeClient, generateKey, type Order } from 'rehydrated';

const { CA: ca = '' } = process.env;
const [step, ...names] = process.argv.slice(2);

async function openChallenges(client: AcmeClient, order: Order) {
  // A CA remembers earlier proofs, so some authorizations may be valid already.
  const pending = (await client.getAuthorizations(order)).filter(({ status }) => status === 'pending');
  return Promise.all(
    pending.map(async (authorization) => ({ authorization, proof: await client.getProof(authorization, 'dns-01') })),
  );
}

if (step === 'order') {
  const accountKey = await generateKey();
  const client = new AcmeClient({ ca, accountKey, acceptTerms: true });
  const account = await client.getAccount();
  const order = await client.createOrder(names);
  const saved = { accountKey, accountUrl: account.url, orderUrl: order.url };
  await writeFile('order.json', JSON.stringify(saved), { mode: 0o600 });
  for (const { proof } of await openChallenges(client, order)) {
    console.log(`_acme-challenge.${proof.domain} TXT ${proof.value}`);
  }
} else {
  const { accountKey, accountUrl, orderUrl } = JSON.parse(await readFile('order.json', 'utf8'));
  const client = new AcmeClient({ ca, accountKey, accountUrl });
  const order = await client.getOrder(orderUrl);
  if (step === 'finish') {
    for (const { authorization, proof } of await openChallenges(client, order)) {
      await client.validate(authorization, proof);
    }
    const key = await generateKey('rsa-2048');
    await writeFile('privkey.pem', key, { mode: 0o600 });
    const fullchain = await client.download(await client.finalize(order, { key }));
    await writeFile('fullchain.pem', fullchain);
    const renewal = await client.getRenewalInfo(fullchain);
    if (renewal) console.log(`renew from ${renewal.start.toISOString()}`);
  } else if (step === 'revoke') {
    await client.revoke(await client.download(order), { reason: 'superseded' });
  }
}
