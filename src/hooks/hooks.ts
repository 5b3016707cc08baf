import type { Semaphore } from '../base/concurrency.ts';
import type { Context } from '../base/context.ts';
import { AcmeError } from '../base/errors.ts';
import { eventVariables, PROTOCOL } from './dehydrated-arguments.ts';
import type { EventName, HookEvents, HookSpec } from './events.ts';
import { invocation } from './program.ts';
import { shellFolder, shownCommand } from './shell.ts';

export interface HookOptions {
  hooks: readonly HookSpec[];
  /** Give a program all of a batch's challenges in one call. */
  chain: boolean;
  timeout?: number;
  env: NodeJS.ProcessEnv;
  configFile?: string;
  /** dehydrated's variables, added to `env`. */
  variables: Record<string, string>;
  /** Admits one program at a time, across all certificates. */
  turn: Semaphore;
  /** Keep programs off our standard output, which carries a result. */
  stdout?: 'stderr';
}

/** A hook that fails at the very first event is often a script that was meant to run only after a renewal. */
const EVERY_EVENT_HINT =
  'A hook is called for every event, with its name as $1, and must exit 0 for those that it ignores. For a script that only follows a renewal, set reload.';

/** One call of one hook. */
interface Call<Event> {
  batch: Event[];
  run(): Promise<string>;
}

/** Tells the user's hooks what is happening. */
export class Hooks {
  readonly #options: HookOptions;

  constructor(options: HookOptions) {
    this.#options = options;
  }

  /** What the user's programs are started with. */
  get env(): NodeJS.ProcessEnv {
    return this.#options.env;
  }

  /**
   * Stops at the first hook that fails, and tells `onFailure` of each event in that call. Returns what the hooks
   * answered, which only `generateCsr` asks for.
   */
  async emit<Name extends EventName>(
    name: Name,
    events: HookEvents[Name][],
    context: Context,
    onFailure?: (event: HookEvents[Name]) => void,
  ): Promise<string> {
    let answer = '';
    for (const { batch, run } of this.#calls(name, events, context)) {
      answer += await run().catch((error: unknown) => {
        for (const event of batch) onFailure?.(event);
        throw error;
      });
    }
    return answer;
  }

  /** Makes every call even if one fails, and then throws the first failure. */
  async emitToAll<Name extends EventName>(name: Name, events: HookEvents[Name][], context: Context): Promise<void> {
    const failures: unknown[] = [];
    for (const { run } of this.#calls(name, events, context))
      await run().catch((error: unknown) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  }

  /** For an event that follows the outcome, so that a hook's failure is only a warning. */
  async announce<Name extends EventName>(name: Name, event: HookEvents[Name], context: Context): Promise<void> {
    await this.emitToAll(name, [event], context).catch((error: unknown) =>
      context.log.warn(context.log.describe(error)),
    );
  }

  /** Announces an error, if it is the CA's refusal of a request. */
  async announceRefusal(error: unknown, context: Context): Promise<void> {
    if (error instanceof AcmeError && error.reply) await this.announce('requestFailure', error.reply, context);
  }

  /** Runs a setting such as `reload`, the one kind of place where the user asks for a shell. */
  async runShell(setting: string, command: string, context: Context, more: Record<string, string> = {}): Promise<void> {
    const { env, variables, turn, timeout, stdout, configFile } = this.#options;
    const { runProcess } = await import('./process.ts');
    const shown = shownCommand(command);
    const call = {
      label: `the ${setting} command${shown ? ` "${shown}"` : ''}`,
      file: '/bin/sh',
      args: ['-c', command],
      timeout,
      stdout,
    };
    await turn.run(() =>
      runProcess({ ...call, cwd: shellFolder(configFile), env: { ...env, ...variables, ...more } }, context),
    );
    context.log.done(`ran ${shown ?? setting}`);
  }

  #calls<Name extends EventName>(name: Name, events: HookEvents[Name][], context: Context): Call<HookEvents[Name]>[] {
    const { hooks, chain, timeout, env, turn, stdout } = this.#options;
    return hooks.flatMap((hook): Call<HookEvents[Name]>[] => {
      if (hook.kind === 'module') {
        return events.map((event) => ({
          batch: [event],
          run: async () => (await import('./module.ts')).callModule(hook.path, name, event, context, timeout),
        }));
      }
      const variables = { ...this.#options.variables, ...eventVariables(events[0]) };
      const [verb, toArguments] = PROTOCOL[name];
      const start = async (batch: HookEvents[Name][]): Promise<string> => {
        const { runProcess } = await import('./process.ts');
        const label = `${verb} of the hook ${hook.kind === 'program' ? hook.path : hook.name}`;
        const command = {
          ...invocation(hook, [verb, ...batch.flatMap(toArguments)], variables),
          label,
          timeout,
          env: { ...env, ...variables },
          stdout: name === 'generateCsr' ? ('capture' as const) : stdout,
          failureHint: name === 'startup' ? EVERY_EVENT_HINT : undefined,
        };
        context.log.debug(`calling ${label}`);
        return turn.run(() => runProcess(command, context));
      };
      return (chain ? [events] : events.map((event) => [event])).map((batch) => ({ batch, run: () => start(batch) }));
    });
  }
}
