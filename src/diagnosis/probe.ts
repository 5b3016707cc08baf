// Publishes a made-up proof the way a renewal would, and looks for it the way the CA would.
import { randomBytes } from 'node:crypto';
import { recordNameFor } from '../acme/proof.ts';
import { type ChallengeObserver, published } from '../acme/solve.ts';
import type { Proof } from '../acme/solver.ts';
import { type Context, Logger } from '../base/context.ts';
import { codeOf, invalidInput, messageOf, throwIfAborted } from '../base/errors.ts';
import { MINUTE, SECOND } from '../base/time.ts';
import { CHALLENGE_PATH } from '../challenges/http.ts';
import { isDnsChallenge, wellKnownFor } from '../challenges/settings.ts';
import type { SolverChoice, Solvers } from '../challenges/solvers.ts';
import { type SolverSupport, unmetRequirements } from '../config/requirements.ts';
import { HttpClient } from '../net/http.ts';
import { urlHost } from '../pki/names.ts';
import { accountNameOf } from '../renewal/issue/account.ts';
import { challengeHooks } from '../renewal/issue/issuers.ts';
import type { Services } from '../renewal/services.ts';
import type { CertificateSpec } from '../renewal/settings.ts';
import type { Checklist } from './checklist.ts';

/** A name whose challenge can be tried, with the addresses that the CA would connect to. */
export interface Candidate {
  spec: CertificateSpec;
  domain: string;
  addresses: string[];
}

/** What it takes to publish a proof for one certificate. */
interface Publisher {
  solvers: Solvers;
  choice: SolverChoice;
  observer: ChallengeObserver;
}

/** `port` is the one that the CA fetches http-01 files from. */
export async function probe(
  services: Pick<Services, 'context' | 'store' | 'network' | 'hooks'>,
  support: SolverSupport,
  candidate: Candidate,
  port: number,
  list: Checklist,
): Promise<void> {
  const { spec, domain, addresses } = candidate;
  const { challenge, listen, store, beforeOrder } = spec.settings;
  // A missing setting has already been reported, and the probe would only fail for the same reason.
  const unmet = unmetRequirements(spec, support).map(({ setting }) => setting);
  if (unmet.some((setting) => setting !== 'formats' && setting !== 'hook')) return;
  if (!isDnsChallenge(challenge) && listen === 'systemd' && !process.env.LISTEN_FDS) {
    return list.warn(challenge, 'not tried, since only the service is given the socket');
  }
  const { solvers, connections } = await services.network();
  const context = reportingWarnings(services.context, domain, list);
  const choice = { ...spec, names: [domain], http: connections.http(spec.settings), skipNotes: !store };
  const publisher = { solvers, choice, observer: challengeHooks(services.hooks(spec), context) };

  // The folder or the port is tried even for a name that leads nowhere.
  try {
    await solvers.use(choice, context, async () => {});
  } catch (error) {
    const isPortTaken = error instanceof Error && codeOf(error.cause) === 'EADDRINUSE';
    if (isPortTaken && beforeOrder) list.warn(challenge, 'not tried: its port is taken until before_order has run');
    else if (isPortTaken && store) list.warn(challenge, 'not tried: its port is taken, as it is while the daemon runs');
    else await list.check(challenge, () => Promise.reject(error));
    return;
  }
  if (unmet.includes('hook')) return;
  if (challenge === 'tls-alpn-01' && listen) {
    await list.check(challenge, () => 'its port can be opened (not tried from outside)');
  } else if (challenge === 'http-01' && addresses.length > 0) {
    await list.check(domain, () => probeHttp(publisher, candidate, port, context));
  } else if (isDnsChallenge(challenge)) {
    await list.check(domain, async () => {
      const accountUrl =
        challenge === 'dns-01'
          ? ''
          : await services.store.withAccount(accountNameOf(spec), context, async ({ url }) => url);
      if (accountUrl !== undefined) return probeDns(publisher, madeUpProof(challenge, domain, accountUrl), context);
      list.warn(challenge, `not tried, since the record's name comes from the account. Run "acme register" first.`);
      return undefined;
    });
  }
}

/** Sends the solvers' warnings to the checklist, which counts them and drops repeats. */
function reportingWarnings(context: Context, subject: string, list: Checklist): Context {
  const { log } = context;
  return {
    ...context,
    log: new Logger({
      write: ({ level, message }) => (level === 'warn' ? list.warn(subject, message) : log.debug(message)),
      show: (text, until) => log.show(text, until),
      yieldTerminal: () => log.yieldTerminal(),
    }),
  };
}

function madeUpProof(type: string, domain: string, accountUrl = ''): Proof {
  const [token, secret] = [`check-${randomBytes(16).toString('hex')}`, randomBytes(32).toString('base64url')];
  const keyAuthorization = `${token}.${secret}`;
  const recordName = recordNameFor(type, domain, accountUrl);
  const value = recordName ? secret : keyAuthorization;
  return { type, domain, token, keyAuthorization, value, recordName, challenge: { type, url: '', status: 'pending' } };
}

function probeHttp(
  { solvers, choice, observer }: Publisher,
  { domain, addresses }: Candidate,
  port: number,
  context: Context,
): Promise<string> {
  const proof = madeUpProof('http-01', domain);
  const url = `http://${urlHost(domain)}${port === 80 ? '' : `:${port}`}${CHALLENGE_PATH}${proof.token}`;
  const [wellknown, listen] = [wellKnownFor(domain, choice.settings), choice.settings.listen];
  const asRoot = wellknown?.endsWith('acme-challenge')
    ? ''
    : ` If that is its root folder, set wellknown to ${wellknown}${CHALLENGE_PATH}`;
  const fix =
    listen || !wellknown
      ? `Port ${port} has to reach this machine's listener.`
      : `Have the web server serve ${wellknown} at ${CHALLENGE_PATH}.${asRoot}`;
  const fetchFile = async (): Promise<string> => {
    const silent = new Map<string, string>();
    for (const address of addresses) {
      // Like a CA, we use no proxy, and take any certificate after a redirect.
      const http = new HttpClient({ insecure: true, timeout: 10 * SECOND, env: {}, hosts: { [domain]: address } });
      const reply = await http
        .request({ url, followRedirects: true, signal: context.signal })
        .catch((error: unknown) => void silent.set(address, messageOf(error)));
      await http.close();
      throwIfAborted(context.signal);
      if (reply && (reply.status !== 200 || reply.body.trim() !== proof.value)) {
        const answer = reply.status === 200 ? 'other content' : `HTTP ${reply.status}`;
        throw invalidInput(`${address} answers ${url} with ${answer}, not with the probe file`, fix);
      }
    }
    if (addresses.every((address) => silent.has(address))) {
      const hint = `Open port ${port} and forward it here. Some routers hide it from inside; then try "acme renew --dry-run".`;
      throw invalidInput(`the probe file could not be fetched: ${[...silent.values()].join('; ')}`, hint);
    }
    for (const address of silent.keys()) {
      context.log.warn(
        `${address} does not answer on port ${port}, and the CA may pick it. Mend or remove its record.`,
      );
    }
    return 'a probe file is served over HTTP';
  };
  return solvers.use(choice, context, (solver) => published([proof], { solver, observer }, context, fetchFile));
}

async function probeDns(
  { solvers, choice, observer }: Publisher,
  proof: Proof,
  context: Context,
): Promise<string | undefined> {
  const custom = choice.ca.solvers?.find(({ type }) => type === proof.type);
  if (custom) {
    await published([proof], { solver: custom, observer }, context, async () =>
      custom.wait?.(proof, { signal: context.signal }),
    );
    return "the CA provider's solver can set a TXT record";
  }
  const timeout = Math.min(choice.settings.dnsTimeout || MINUTE, MINUTE);
  const sighting = await solvers.useDns(choice, context, (solver) =>
    published([proof], { solver, observer }, context, () => solver.find(proof, timeout)),
  );
  if (sighting.status === 'visible') {
    return `a TXT record can be set, and the name servers show it at ${proof.recordName}`;
  }
  const unseen = `cannot see the TXT record at ${proof.recordName} (${sighting.reason})`;
  if (sighting.status === 'missing') {
    const hint =
      'Check that it is set in the right zone. If your router intercepts DNS, "acme renew --dry-run" will tell.';
    throw invalidInput(unseen, hint);
  }
  context.log.warn(`${unseen}. A renewal will let the CA try anyway; "acme renew --dry-run" tells whether that works.`);
  return undefined;
}
