// What a step of a deploy is. A new kind of step is one file in steps/, and one line in steps.ts.
import type { Context } from '../../base/context.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import type { State } from '../../store/state.ts';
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
  /** Whether `upkeep` has anything to do. A run keeps the certificate in memory for the later phases only if so. */
  needsUpkeep?(state: State): boolean;
  /** Called before the `deliver` phase, unless a deploy is just beginning. It may find that one is owed again. */
  review?(input: StepInput, context: Context): Promise<void>;
  /** For `acme check`. It changes nothing, and returns what it found to be in order, or throws. */
  check?(env: NodeJS.ProcessEnv, context: Context): Promise<string>;
}

export interface StepInput {
  certificate: StoredCertificate;
  hooks: Hooks;
  isOwed: boolean;
  /** The order, or an earlier step, has failed in this run. */
  hasFailed: boolean;
  /** A step has handed the certificate to a service in this run. */
  hasDelivered: boolean;
  /** Whether the settings have any step that tells a service of a renewal. */
  canDeliver(): boolean;
  /** Somebody asked for this deploy, and is watching. */
  isForced: boolean;
  /** Makes this step owed, or all steps, or those from the reload on. That is saved at once, so that it outlasts a kill. */
  owe(what: 'step' | 'deploy' | 'reload'): Promise<void>;
  /** Leaves this step owed, though it has not failed. */
  postpone(): void;
  /** Asks a caller that stays alive for another turn by this time. */
  revisitAt(time: number): void;
  /** A warning that also goes out as an alert. */
  notify(text: string): void;
}
