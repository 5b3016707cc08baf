import { readFileSync } from 'node:fs';
import { completeOrder } from '../../acme/issuance.ts';
import { invalidInput, messageOf } from '../../base/errors.ts';
import { checkNames } from '../../config/requirements.ts';
import { readCsr } from '../../pki/csr.ts';
import { authorize } from '../../renewal/authorize.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const file = invocation.parsed.argument ?? '';
  const config = await invocation.load('challenge');
  const csr = readCsr(readBytes(file), file);
  checkNames(csr.names, config.settings);
  const spec = { settings: config.settings, ca: config.ca, alias: csr.names[0] ?? '', names: csr.names };
  return invocation.work(config, 'sign_csr', async (run) => {
    const { context } = run;
    const session = await (await run.network()).connections.session(spec);
    const order = await authorize(run, spec, session, { revalidate: invocation.has('--force-validation') }, context);
    const { certificate, issuers } = await completeOrder(session, order, csr, spec.settings, context);
    // Without --full-chain, dehydrated prints the chain under this heading too, and scripts install the whole output.
    print(
      invocation.has('--full-chain')
        ? `# CERT #\n${certificate}\n# CHAIN #\n${issuers}`
        : `# CERT #\n${certificate}${issuers}`,
    );
  });
}

function readBytes(file: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    throw invalidInput(`cannot read the CSR: ${messageOf(error)}`);
  }
}
