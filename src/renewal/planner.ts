// Gathers what plan/ decides on: the settings, the files and the state.
import { statSync } from 'node:fs';
import { PRESETS } from '../acme/presets.ts';
import { checksumOf } from '../base/checksum.ts';
import { attempt } from '../base/errors.ts';
import { readText } from '../base/fs/disk.ts';
import { type Clock, DAY, HOUR } from '../base/time.ts';
import { sameNames } from '../pki/names.ts';
import type { Live, LiveFiles } from '../store/host.ts';
import { Layout } from '../store/layout.ts';
import { openReader } from '../store/open.ts';
import { isFromCa, type Origin, type State } from '../store/state.ts';
import type { StoredCertificate } from '../store/store.ts';
import { csrSourceSeen, inspected, type Transition } from '../store/transitions.ts';
import { likelyOrdered, without } from './plan/causes.ts';
import type { Fingerprints } from './plan/hold.ts';
import { type Plan, type PlanInput, plan } from './plan/plan.ts';
import { fittingInterval } from './plan/schedule.ts';
import { accountStoreOf, type CertificateSpec, type OrderSettings } from './settings.ts';

export interface PlanOptions {
  clock: Clock;
  /** How long the next run may be away. It can change once the clock has been corrected. */
  gap(): number;
  force?: boolean;
  configFile?: string;
}

/** One certificate's plan, as it changes in the course of a run. */
export class Planner {
  readonly #spec: CertificateSpec;
  readonly #certificate: StoredCertificate;
  readonly #options: PlanOptions;
  #live: Live = 'missing';
  /** `--force` is for the certificate that the run found, not for the one that it gets. */
  #forced: { serial?: string } | undefined;

  constructor(spec: CertificateSpec, certificate: StoredCertificate, options: PlanOptions) {
    this.#spec = spec;
    this.#certificate = certificate;
    this.#options = options;
  }

  /** With the files as they are now. */
  async replan(): Promise<Plan> {
    const certificate = this.#certificate;
    this.#live = await inspect(this.#spec, certificate);
    certificate.apply(csrSourceSeen(this.#spec.csr !== undefined));
    this.#forced ??= { serial: certificate.state.live?.serial };
    return this.plan();
  }

  /** With the files as they were last read. */
  plan(): Plan {
    const { clock, gap, force } = this.#options;
    const { state } = this.#certificate;
    const moment = { now: clock.now(), gap: gap(), force: force && this.#forced?.serial === state.live?.serial };
    return planFor(this.#spec, state, this.#live, moment);
  }

  /** After its one try, a forced run plans as any other. */
  stopForcing(): void {
    this.#forced = { serial: '' };
  }

  /** The scopes of a hold that begins now. */
  fingerprints(): { fingerprints: Fingerprints; configFile?: string } {
    // A shell config also holds what is no setting of ours: a hook's credentials, or the hook itself.
    const configFile = this.#spec.settings.hook.length > 0 ? this.#options.configFile : undefined;
    return { fingerprints: fingerprintsOf(this.#spec, configFile), configFile };
  }
}

export function originOf({ ca, explicitKeyType, settings }: CertificateSpec<OrderSettings>): Origin {
  return { ca: ca.directoryUrl, keyType: explicitKeyType, profile: settings.profile };
}

export function planFor(
  spec: CertificateSpec,
  state: State,
  live: Live,
  moment: Pick<PlanInput, 'now' | 'gap' | 'force'>,
): Plan {
  const { names, settings } = spec;
  const { ca, keyType, profile } = originOf(spec);
  const wanted = {
    ca,
    keyType,
    profile,
    names,
    renewDays: settings.renewDays,
    isRenewDaysDefault: spec.isRenewDaysDefault,
    hasFallbackCa: settings.fallbackCa !== undefined,
    foreignCsr: state.live?.foreignCsr,
  };
  const fingerprints = state.failure && fingerprintsOf(spec, state.failure.backOff?.configFile);
  return plan({ wanted, live, state, fingerprints, ...moment });
}

/** How often a job should run for these certificates: twice a day, or more often if they live for less than three. */
export async function jobInterval(specs: readonly CertificateSpec[]): Promise<number> {
  const lifetimes = await Promise.all(specs.map(expectedLifetime));
  return fittingInterval(Math.min(3 * DAY, ...lifetimes));
}

/** No public CA's is under six days. A private one that has yet to issue may be Caddy, with its 12 hours. */
async function expectedLifetime({ alias, settings, ca }: CertificateSpec): Promise<number> {
  const stored = await openReader(settings.certsDir)
    .peek(alias)
    .catch(() => undefined);
  const [live, origin] = [stored?.files.live, stored?.state.live?.origin];
  const isIssued = typeof live === 'object' && !live.facts.selfSigned && (!origin || isFromCa(origin, ca.directoryUrl));
  const isPublic = PRESETS.some(({ uri, directoryUrl }) => uri && directoryUrl === ca.directoryUrl);
  return settings.notAfter || (isIssued ? live.facts.notAfter - live.facts.notBefore : isPublic ? Infinity : 12 * HOUR);
}

/** Reads the files, and brings the state into line with them. */
export async function inspect(spec: CertificateSpec, certificate: StoredCertificate): Promise<Live> {
  const files = await certificate.folder.inspect(certificate.state.inspection);
  certificate.apply(await inspectedFor(spec, files, certificate.state));
  return files.live;
}

/** The transition for these files. A certificate that we did not order counts as ordered with today's settings. */
export async function inspectedFor(
  spec: CertificateSpec,
  files: LiveFiles,
  { live: known }: State,
): Promise<Transition> {
  const facts = typeof files.live === 'object' ? files.live.facts : undefined;
  const isKnown = known?.origin.names && known.serial === facts?.serial;
  return inspected(files, {
    ...originOf(spec),
    names: facts && !isKnown ? await orderedNames(spec, facts.names) : undefined,
  });
}

/** Tells a name that the CA added from one that the user has since removed: by the CSR, if that is at hand. */
async function orderedNames({ alias, names, settings }: CertificateSpec, certified: string[]): Promise<string[]> {
  if (sameNames(certified, names)) return certified;
  const { readCsr } = await import('../pki/csr.ts');
  const requested = attempt(() => readCsr(readText(new Layout(settings.certsDir, alias).live('cert.csr')) ?? '').names);
  return requested && without(requested, certified).length === 0 ? requested : likelyOrdered(certified, names);
}

function fingerprintsOf({ names, settings, ca }: CertificateSpec, configFile: string | undefined): Fingerprints {
  const modified = (file: string): number | undefined => attempt(() => statSync(file).mtimeMs);
  // A function's definitions hold every variable of its config, some of which may differ on each run.
  const hooks = settings.hook.map((hook) => (hook.kind === 'function' ? hook.name : [hook.path, modified(hook.path)]));
  const accountUrl = attempt(() => accountStoreOf({ settings, ca }).url);
  // Earlier releases must get the same hash, or an upgrade would lift every back-off. So a new setting must be
  // undefined until the user sets it.
  const chosen = { ...settings, hook: hooks, umask: 0, acceptTerms: 0 };
  return {
    settings: checksumOf(JSON.stringify([names, chosen, accountUrl, configFile && modified(configFile)])),
    order: checksumOf(ca.directoryUrl, settings.account, ...names.toSorted()),
  };
}
