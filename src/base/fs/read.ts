// Reading a whole file without the risk of waiting for ever. A synchronous read that blocks also blocks signals,
// the alert, and the `after_order` command that would start the web server again.
import { closeSync, constants, fstatSync, openSync, readdirSync, readFileSync, readSync } from 'node:fs';
import { AcmeError, attempt, codeOf, invalidInput } from '../errors.ts';
import { formatDuration, MINUTE } from '../time.ts';

/** The program behind `token_file: <(pass show dns)` may first have to ask for a passphrase. */
const PIPE_TIMEOUT = 2 * MINUTE;

/** Without O_NONBLOCK, opening a named pipe waits until somebody writes to it. */
const NON_BLOCKING = constants.O_RDONLY | constants.O_NONBLOCK;

/** The fastest way, for our own files, of which a run may read thousands. A pipe among them reads as empty. */
export function readStoredText(file: string): string {
  try {
    // @ts-expect-error Node takes a number for `flag`, as for `open`, and then reads the file in one native call.
    return readFileSync(file, { encoding: 'utf8', flag: NON_BLOCKING });
  } catch (error) {
    throw withPath(error, file);
  }
}

export function readBytes(file: string): Buffer {
  return withDescriptor(file, (descriptor) => {
    const stats = fstatSync(descriptor);
    if (stats.isFIFO()) return readPipe(file, descriptor);
    const isDevice = stats.isCharacterDevice() || stats.isBlockDevice();
    if (isDevice && file !== '/dev/null') throw invalidInput(`${file} is a device, not a file`);
    return readFileSync(descriptor);
  });
}

export function withDescriptor<T>(file: string, read: (descriptor: number) => T): T {
  const descriptor = openSync(file, NON_BLOCKING);
  try {
    return read(descriptor);
  } catch (error) {
    throw withPath(error, file);
  } finally {
    closeSync(descriptor);
  }
}

/** Node's own error for reading a folder does not name it. */
function withPath(error: unknown, file: string): unknown {
  return codeOf(error) === 'EISDIR' ? isAFolder(file) : error;
}

/** The error for a folder where a file should be. */
export function isAFolder(path: string): AcmeError {
  return new AcmeError('system', `${path} is a folder, and must be a file`, { hint: dockerAdvice(path) });
}

/** For an empty folder where a file should be. */
export function dockerAdvice(path: string): string | undefined {
  if (attempt(() => readdirSync(path).length) !== 0) return undefined;
  return 'Docker makes one when told to mount a file that does not exist yet. Remove it, and mount the folder above.';
}

function readPipe(file: string, descriptor: number): Buffer {
  const deadline = performance.now() + PIPE_TIMEOUT;
  const chunks: Buffer[] = [];
  while (performance.now() < deadline) {
    try {
      const chunk = Buffer.alloc(4096);
      const length = readSync(descriptor, chunk);
      // A pipe from the shell has a name under /dev or /proc, and may well be empty.
      if (length === 0 && chunks.length === 0 && !/^\/(dev|proc)\//.test(file)) {
        throw invalidInput(`${file} is a pipe that nothing writes to`, 'Put a file in its place.');
      }
      if (length === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, length));
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    }
  }
  throw invalidInput(`${file} is a pipe that was not closed within ${formatDuration(PIPE_TIMEOUT)}`);
}
