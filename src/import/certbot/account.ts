import { createPrivateKey } from 'node:crypto';
import { join } from 'node:path';
import * as v from 'valibot';
import { attempt, invalidInput } from '../../base/errors.ts';
import { listFolder } from '../../base/fs/disk.ts';
import { tryJson } from '../../base/json.ts';
import type { OldAccount } from '../model.ts';
import { readOldFile } from '../old-files.ts';

const JwkSchema = v.record(v.string(), v.string());
const RegistrationSchema = v.object({ uri: v.pipe(v.string(), v.url()) });

/** Without an id, certbot uses the CA's only account. */
export function readAccount(tree: string, directoryUrl: string, id: string | undefined): OldAccount {
  const accounts = join(tree, 'accounts', directoryUrl.replace(/^\w+:\/\//, ''));
  const ids = listFolder(accounts);
  const chosen = ids.find((other) => other === id || (id === undefined && ids.length === 1));
  if (chosen === undefined) throw invalidInput(`its account is not in ${accounts}`);
  const keyFile = join(accounts, chosen, 'private_key.json');
  const jwk = tryJson(JwkSchema, readOldFile(keyFile).toString());
  const key = jwk && attempt(() => createPrivateKey({ key: jwk, format: 'jwk' }));
  if (!key) throw invalidInput(`${keyFile} is not a private key`);
  // The CA can tell us the URL, given the key.
  const registration = attempt(() => readOldFile(join(accounts, chosen, 'regr.json')).toString());
  return {
    key: key.export({ type: 'pkcs8', format: 'pem' }).toString(),
    url: tryJson(RegistrationSchema, registration ?? '')?.uri,
  };
}
