// What a step of a deploy is. A new kind of step is one file in steps/, and one line in steps.ts.
import type { Context } from '../../base/context.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { StoredCertificate } from '../../store/store.ts';
import type { WantedStep } from '../../store/transitions.ts';

/**
 * A step is owed until it passes, and one that fails holds up no other. Every run builds the steps of every
 * certificate, so a step loads what it needs (TLS, child processes) only once it is run.
 */
export interface DeployStep extends WantedStep {
  /**
   * `deliver` runs right after the certificate's order, and once it passes the later phases are owed again.
   * `reload` runs after all orders, and once for all certificates with that fingerprint. `confirm` comes last.
   */
  phase: 'deliver' | 'reload' | 'confirm';
  /** Called while the step is owed. It has passed unless it throws. */
  run(input: StepInput, context: Context): Promise<void>;
  /** Called in place of `run` on every run in which the step is not owed. */
  upkeep?(input: StepInput, context: Context): Promise<void>;
  /** For `acme check`. It changes nothing, and returns what it found to be in order, or throws. */
  check?(env: NodeJS.ProcessEnv, context: Context): Promise<string>;
}

export interface StepInput {
  certificate: StoredCertificate;
  hooks: Hooks;
  isOwed: boolean;
  /** The order, or an earlier step, has failed in this run. */
  hasFailed: boolean;
  /** Makes this step owed, or the whole deploy. That is saved at once, so that it outlasts a kill. */
  owe(what: 'step' | 'deploy'): Promise<void>;
}
