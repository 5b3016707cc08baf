import { execFileSync } from 'node:child_process';

/** The output of a program that must succeed. What it says on stderr is shown only if it fails. */
export function run(program, args, options = {}) {
  return execFileSync(program, args, { encoding: 'utf8', stdio: 'pipe', ...options });
}

export function isInstalled(program) {
  try {
    run(program, ['--version']);
    return true;
  } catch {
    return false;
  }
}
