import { checksumOf } from '../../base/checksum.ts';
import type { State } from '../../store/state.ts';
import { deployBegan, type Transition } from '../../store/transitions.ts';
import type { CertificateSpec } from '../settings.ts';
import type { DeployStep } from './step.ts';
import { acmeShSteps } from './steps/acme-sh.ts';
import { filesSteps } from './steps/files.ts';
import { hookSteps } from './steps/hook.ts';
import { ocspSteps } from './steps/ocsp.ts';
import { reloadSteps } from './steps/reload.ts';
import { servedSteps } from './steps/served.ts';
import { sshSteps } from './steps/ssh.ts';

/** In the order in which they run. A hook may move the key away, so whatever reads the key comes before it. */
const STEP_KINDS: ((spec: CertificateSpec) => DeployStep[])[] = [
  filesSteps,
  sshSteps,
  acmeShSteps,
  hookSteps,
  ocspSteps,
  reloadSteps,
  servedSteps,
];

export function stepsOf(spec: CertificateSpec): DeployStep[] {
  // Not flatMap, which is slow enough in V8 to show in a run with nothing due.
  const steps: DeployStep[] = [];
  for (const kind of STEP_KINDS) steps.push(...kind(spec));
  return steps;
}

/** Whether anything would tell a service of a renewal. */
export function hasDeploySettings(spec: CertificateSpec): boolean {
  const handsOver = ({ kind, phase }: DeployStep): boolean => phase !== 'confirm' && !['files', 'ocsp'].includes(kind);
  return spec.settings.install.length > 0 || stepsOf(spec).some(handsOver);
}

/** Whether a step has never passed with today's settings, so that its first try would be unattended. */
export function hasUntriedDeploy(spec: CertificateSpec, state: State): boolean {
  const steps = stepsOf(spec).filter(({ owedOn, phase }) => owedOn !== 'request' && phase !== 'confirm');
  const records = beginDeploy(spec, steps, false)(state).live?.steps ?? [];
  const untried = new Set(records.flatMap(({ fingerprint, outcome }) => (outcome === 'passed' ? [] : fingerprint)));
  return hasDeploySettings(spec) && steps.some(({ fingerprint }) => untried.has(fingerprint));
}

export function beginDeploy({ settings }: CertificateSpec, steps: DeployStep[], isForced: boolean): Transition {
  const hooks = settings.hook.map((hook) => (hook.kind === 'function' ? hook.name : hook.path));
  // Earlier releases kept one fingerprint for all of a job's deploy settings.
  return deployBegan(steps, () => checksumOf(settings.reload, JSON.stringify(settings.install), ...hooks), isForced);
}
