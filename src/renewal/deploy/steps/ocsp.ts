// `ocsp_fetch`: keeps ocsp.der fresh, and tells the hooks of each new response.
import { promises as fs } from 'node:fs';
import type { Context } from '../../../base/context.ts';
import { AcmeError, throwIfAborted } from '../../../base/errors.ts';
import { linkTarget, remove, temporaryName } from '../../../base/fs/disk.ts';
import { DAY, SECOND } from '../../../base/time.ts';
import type { CertificateFolder } from '../../../store/host.ts';
import type { Layout } from '../../../store/layout.ts';
import type { CertificateSpec, NetworkSettings, OcspSettings } from '../../settings.ts';
import type { DeployStep, StepInput } from '../step.ts';

type OpensslSettings = OcspSettings & Pick<NetworkSettings, 'httpTimeout'>;

export function ocspSteps({ alias, names, settings }: CertificateSpec<OpensslSettings>): DeployStep[] {
  if (!settings.ocspFetch) return [];
  const refresh = async ({ certificate, hooks, isOwed, owe }: StepInput, context: Context): Promise<void> => {
    const { folder, state } = certificate;
    if (state.inspection?.facts.selfSigned) return;
    const url = state.inspection?.facts.ocspUrl;
    if (!url) {
      const leftover = folder.has('ocsp.der') ? '; ocsp.der is out of date, so stop stapling it' : '';
      return context.log.warn(`ocsp_fetch (OCSP_FETCH) is ignored: the certificate names no OCSP responder${leftover}`);
    }
    const ask: Ask = (source) => askOpenssl(folder.paths, source, settings, hooks.env, context.signal);
    const maxAge = String(Math.round((settings.ocspDays * DAY) / SECOND));
    const ocspFile = folder.paths.live('ocsp.der');
    const isFresh = folder.has('ocsp.der') && (await ask(['-respin', ocspFile, '-status_age', maxAge])).isGood;
    if (!isFresh) await fetchResponse(url, folder, ask, context).then(() => owe('step'));
    else if (!isOwed) return;
    const timestamp = Number(
      linkTarget(ocspFile)?.match(/(\d+)\.der$/)?.[1] ?? Math.floor(context.clock.now() / SECOND),
    );
    await hooks.emitToAll('deployOcsp', [{ domain: names[0] ?? alias, alias, ocspFile, timestamp }], context);
  };
  return [{ kind: 'ocsp', fingerprint: 'ocsp', phase: 'deliver', owedOn: 'request', run: refresh, upkeep: refresh }];
}

interface Verdict {
  isGood: boolean;
  output: string;
}

type Ask = (source: string[]) => Promise<Verdict>;

async function fetchResponse(url: string, folder: CertificateFolder, ask: Ask, context: Context): Promise<void> {
  const temporary = temporaryName(folder.paths.live('ocsp.der'));
  try {
    const { isGood, output } = await ask(['-url', url, '-respout', temporary]);
    if (!isGood) throw new AcmeError('refused', `no good OCSP response came from ${url}: ${output}`);
    await folder.writeOcspResponse(await fs.readFile(temporary), Math.floor(context.clock.now() / SECOND));
    context.log.done('fetched a new OCSP response');
  } finally {
    await remove(temporary);
  }
}

async function askOpenssl(
  paths: Layout,
  source: string[],
  { openssl, httpTimeout: timeout }: OpensslSettings,
  env: NodeJS.ProcessEnv,
  signal: AbortSignal | undefined,
): Promise<Verdict> {
  const [certificate, chain] = [paths.live('cert.pem'), paths.live('chain.pem')];
  // The issuer is the anchor: the response must be signed by it, or by a responder that it has named.
  const trust = ['-verify_other', chain, '-CAfile', chain, '-partial_chain'];
  const args = ['ocsp', '-no_nonce', '-issuer', chain, '-cert', certificate, ...trust, ...source];
  const { execFile } = await import('node:child_process');
  const verdict = await new Promise<Verdict>((resolve) => {
    execFile(openssl, args, { env, timeout, signal }, (error, stdout, stderr) => {
      const output = `${stdout} ${stderr}`.replace(/\s+/g, ' ').trim() || (error?.message ?? '');
      resolve({ isGood: !error && stdout.includes(`${certificate}: good`), output });
    });
  });
  throwIfAborted(signal);
  return verdict;
}
