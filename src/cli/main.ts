import { setMaxListeners } from 'node:events';
import { type Context, Logger } from '../base/context.ts';
import { codeOf, explain, messageOf } from '../base/errors.ts';
import { systemClock } from '../base/time.ts';
import type { CommandName } from './definitions.ts';
import { Invocation } from './invocation.ts';
import { jsonOutput, TextOutput } from './output.ts';
import { type Parsed, parse } from './parser.ts';

/** Only the command that is run gets loaded. Each resolves to its exit status. */
const IMPLEMENTATIONS: Record<CommandName, () => Promise<{ run(invocation: Invocation): Promise<number> }>> = {
  init: () => import('./commands/init.ts'),
  configure: () => import('./commands/configure.ts'),
  register: () => import('./commands/register.ts'),
  check: () => import('./commands/check.ts'),
  renew: () => import('./commands/renew.ts'),
  status: () => import('./commands/status.ts'),
  add: () => import('./commands/add.ts'),
  remove: () => import('./commands/remove.ts'),
  deploy: () => import('./commands/deploy.ts'),
  import: () => import('./commands/import.ts'),
  daemon: () => import('./commands/daemon.ts'),
  bootstrap: () => import('./commands/bootstrap.ts'),
  account: () => import('./commands/account.ts'),
  revoke: () => import('./commands/revoke.ts'),
  sign: () => import('./commands/sign.ts'),
  cleanup: () => import('./commands/cleanup.ts'),
  terms: () => import('./commands/terms.ts'),
  env: () => import('./commands/env.ts'),
  completion: () => import('./commands/completion.ts'),
  demo: () => import('./commands/demo.ts'),
};

async function main(argv: readonly string[]): Promise<number> {
  const context: Context = {
    clock: systemClock,
    log: new Logger(new TextOutput({ quiet: false, verbose: false, steps: 1 })),
  };
  try {
    const parsed = parse(argv);
    if (!parsed) return 0;
    context.log = await loggerFor(parsed);
    const controller = abortOnSignals(parsed.command.name === 'daemon' ? [] : ['SIGHUP']);
    context.signal = controller.signal;
    // A JavaScript hook's timer or promise can fail long after its call. The run still cleans up, and reports.
    let hasCrashed = false;
    process.on('uncaughtException', (error) => {
      if (hasCrashed) return;
      hasCrashed = true;
      context.log.error(`stopping after an error that nothing was waiting for: ${messageOf(error)}`);
      if (error instanceof Error) context.log.debug(String(error.stack));
      controller.abort(error);
    });
    const { run } = await IMPLEMENTATIONS[parsed.command.name]();
    const status = await run(new Invocation(parsed, context));
    return hasCrashed ? status || 1 : status;
  } catch (error) {
    const isUsage = codeOf(error) === 'invalid-input';
    for (const line of isUsage ? explain(error).split('\n') : [explain(error)]) context.log.error(line);
    if (error instanceof Error) context.log.debug(String(error.stack));
    return isUsage ? 2 : 1;
  }
}

async function loggerFor({ command, flags }: Parsed): Promise<Logger> {
  const steps = command.printsResult ? 2 : 1;
  const options = { quiet: flags.has('--quiet'), verbose: flags.has('--verbose'), steps } as const;
  return new Logger(flags.get('--log-format')?.at(-1) === 'json' ? await jsonOutput(options) : new TextOutput(options));
}

/** The first signal lets the run clean up. A second Ctrl-C ends it at once, which the store survives too. */
function abortOnSignals(more: NodeJS.Signals[]): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  for (const signal of ['SIGINT', 'SIGTERM', ...more]) {
    process.on(signal, () => (controller.signal.aborted && signal === 'SIGINT' ? exit(1) : controller.abort()));
  }
  return controller;
}

// A JavaScript hook that ended the process would leave challenges published, and its failure unreported.
const exit: (status: number) => never = process.exit.bind(process);
process.exit = (status): never => {
  throw new Error(`process.exit(${status ?? ''}) was called; return or throw instead`);
};
// Should the event loop ever run dry with work unfinished, that must not pass for success.
process.exitCode = 1;
// A JavaScript hook may have left a timer or a socket open.
main(process.argv.slice(2)).then(exit);
