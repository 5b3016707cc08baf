import { cleanUpLater, outputOf, run, tempFolder, until } from './programs.ts';
import type { Workspace } from './workspace.ts';

/** Runs a program on a real pseudo-terminal, under a tmux server of its own. */
export async function openTerminal(home: Workspace, command: string[], env: NodeJS.ProcessEnv = {}) {
  const own = ['-u', '-f', '/dev/null', '-S', `${tempFolder()}/tmux`];
  const options = { cwd: home.folder, env: { HOME: home.folder, LANG: 'C.UTF-8', SHELL: '/bin/sh', ...env } };
  const tmux = (...args: string[]) => outputOf('tmux', [...own, ...args], options);
  cleanUpLater(() => run('tmux', [...own, 'kill-server']));
  // The trap keeps the wrapper alive through a Ctrl-C that is meant for the program.
  const wrapper = ['sh', '-c', 'trap : INT; "$@"; echo "[exit $?]"; read line', 'sh'];
  await tmux('new-session', '-d', '-x', '200', '-y', '60', ...wrapper, ...command);

  const screen = (...flags: string[]) => tmux('capture-pane', '-p', '-J', ...flags);
  const waitFor = async (text: string) => {
    await until(async () => (await screen()).includes(text), { timeout: 30_000 }).catch(async () => {
      throw new Error(`the terminal never showed "${text}":\n${await screen()}`);
    });
    return screen();
  };
  const type = (text: string) => tmux('send-keys', '-l', '--', text);
  return {
    screen,
    waitFor,
    type,
    press: (key: string) => tmux('send-keys', key),
    async answer(question: string, text: string) {
      await waitFor(question);
      await type(`${text}\r`);
    },
  };
}
