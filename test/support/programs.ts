import { spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { accessSync, constants, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, onTestFinished, TestRunner } from 'vitest';

/** Debian keeps servers in /usr/sbin, which is not on an ordinary user's PATH. */
export const PATH = [process.env.PATH, '/usr/sbin'].filter(Boolean).join(delimiter);

const PACKAGES: Record<string, string> = {
  named: 'bind9',
  dig: 'bind9-dnsutils',
  nsupdate: 'bind9-dnsutils',
  java: 'default-jre-headless',
  keytool: 'default-jre-headless',
  setfacl: 'acl',
  getfacl: 'acl',
};

const reported = new Set<string>();

/** For `describe.skipIf(!installed('pebble'))`. In CI a skip would hide that nothing was tested, so it throws. */
export function installed(...commands: string[]): boolean {
  const missing = commands.filter((command) => !isOnPath(command));
  if (missing.length === 0) return true;
  const packages = new Set(missing.map((command) => PACKAGES[command] ?? /tomcat\d+/.exec(command)?.[0] ?? command));
  const advice = `${missing.join(', ')} not found: apt-get install ${[...packages].join(' ')}`;
  if (process.env.CI === 'true') throw new Error(advice);
  if (!reported.has(advice)) process.stderr.write(`Skipping some tests, ${advice}\n`);
  reported.add(advice);
  return false;
}

function isOnPath(command: string): boolean {
  const candidates = command.includes('/') ? [command] : PATH.split(delimiter).map((folder) => join(folder, command));
  return candidates.some((file) => {
    try {
      accessSync(file, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

const afterFile: (() => unknown)[] = [];

afterAll(async () => {
  for (const step of afterFile.splice(0).reverse()) await step();
});

/** Runs a step when the current test ends or, if called outside a test (in `beforeAll`), when the file ends. */
export function cleanUpLater(step: () => unknown): void {
  try {
    onTestFinished(async () => void (await step()));
  } catch {
    afterFile.push(step);
  }
}

export function tempFolder(): string {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'rehydrated-')));
  cleanUpLater(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

export interface RunOptions {
  cwd?: string;
  /** Beside PATH, the child's whole environment: the developer's proxy and trust settings must not reach it. */
  env?: NodeJS.ProcessEnv;
  input?: string | Buffer;
}

export interface Result {
  code: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

export interface Child {
  pid: number;
  /** stdout and stderr so far, in order of arrival. */
  output(): string;
  running(): boolean;
  exited: Promise<Result>;
  /** Fails at once, showing the output, if the child ends first. */
  waitFor(expected: string | RegExp, timeout?: number): Promise<void>;
  kill(signal: NodeJS.Signals): void;
  /** Signals the child, and resolves when it has ended. */
  stop(signal?: NodeJS.Signals): Promise<Result>;
}

/** Starts a child that is stopped after the test, if it still runs. */
export function start(command: string, args: readonly string[] = [], options: RunOptions = {}): Child {
  // So that no test has to declare the everyday tools, openssl above all.
  if (!command.includes('/') && !installed(command)) TestRunner.getCurrentTest()?.context.skip();
  const { REHYDRATED_NO_PORT_SEARCH } = process.env;
  const child = spawn(command, args, { cwd: options.cwd, env: { PATH, REHYDRATED_NO_PORT_SEARCH, ...options.env } });
  const text = { stdout: '', stderr: '', both: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream].setEncoding('utf8').on('data', (chunk) => {
      text[stream] += chunk;
      text.both += chunk;
    });
  }
  // A child may end without reading its input.
  child.stdin.on('error', () => {}).end(options.input);

  let running = true;
  const exited = new Promise<Result>((resolve, reject) => {
    // A killed child can leave children of its own that hold the pipes open.
    child.on('exit', () => setTimeout(() => [child.stdout.destroy(), child.stderr.destroy()], 3000).unref());
    child.on('error', reject);
    child.on('close', (code, signal) => resolve({ code, signal, stdout: text.stdout, stderr: text.stderr }));
  }).finally(() => {
    running = false;
  });
  exited.catch(() => {});

  const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
    child.kill(signal);
    const timer = setTimeout(() => child.kill('SIGKILL'), 20_000);
    return exited.finally(() => clearTimeout(timer));
  };
  cleanUpLater(() => running && stop());

  return {
    pid: child.pid ?? Number.NaN,
    output: () => text.both,
    running: () => running,
    exited,
    kill: (signal) => void child.kill(signal),
    stop,
    async waitFor(expected, timeout) {
      const seen = () => (typeof expected === 'string' ? text.both.includes(expected) : expected.test(text.both));
      await until(() => seen() || !running, { timeout }).catch(() => {});
      if (!seen()) throw new Error(`${command} did not print ${expected}. Its output:\n${text.both}`);
    },
  };
}

/** Never synchronous: the servers a child talks to live in this process. */
export function run(command: string, args: readonly string[] = [], options: RunOptions = {}): Promise<Result> {
  return start(command, args, options).exited;
}

/** The stdout of a program that must succeed. */
export async function outputOf(command: string, args: readonly string[], options?: RunOptions): Promise<string> {
  const { code, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(`${command} ${args.join(' ')} exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** Polls for a truthy value and returns it. A condition that throws is not met yet. */
export async function until<T>(
  condition: () => T | Promise<T>,
  { timeout = 60_000 }: { timeout?: number } = {},
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeout;
  let cause: unknown;
  do {
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(20);
  } while (performance.now() < deadline);
  throw new Error(`gave up waiting for ${condition}`, { cause });
}

// Below 32768, where Linux starts to pick ports for outgoing connections.
const FIRST_PORT = 20_000;
const BLOCK_SIZE = 50;
const BLOCKS = 250;
const ownPorts: number[] = [];

/**
 * A port that is free for TCP and UDP, and that no other test process will be given. A process owns a block of ports
 * by listening on its first one, so the kernel settles every race and frees the block when the process ends.
 */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = ownPorts.shift();
    if (port === undefined) await claimBlock();
    else if (await isFree(port)) return port;
  }
}

async function claimBlock(): Promise<void> {
  for (let step = 0; step < BLOCKS; step++) {
    const first = FIRST_PORT + ((process.pid + step) % BLOCKS) * BLOCK_SIZE;
    if (!(await tryListen(first))?.unref()) continue;
    for (let port = first + 1; port < first + BLOCK_SIZE; port++) ownPorts.push(port);
    return;
  }
  throw new Error('every block of test ports is taken');
}

function tryListen(port: number) {
  return new Promise<ReturnType<typeof createServer> | undefined>((resolve) => {
    const server = createServer().on('error', () => resolve(undefined));
    server.listen(port, '127.0.0.1', () => resolve(server));
  });
}

async function isFree(port: number): Promise<boolean> {
  const server = await tryListen(port);
  if (!server) return false;
  await new Promise((resolve) => server.close(resolve));
  return new Promise((resolve) => {
    const socket = createSocket('udp4').on('error', () => socket.close(() => resolve(false)));
    socket.bind(port, '127.0.0.1', () => socket.close(() => resolve(true)));
  });
}
