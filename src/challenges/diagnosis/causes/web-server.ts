// Why the user's web server answers the CA, but not with the http-01 file, and the lines that would serve it.
import { statSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Advice } from '../../../base/advice.ts';
import { attempt } from '../../../base/errors.ts';
import { listFolder } from '../../../base/fs/disk.ts';
import { ownAddresses } from '../../../net/ip-ranges.ts';
import { isIp } from '../../../pki/names.ts';
import { CHALLENGE_PATH } from '../../http.ts';
import type { Cause } from '../evidence.ts';
import { type Failed, recordOf } from './failed-visit.ts';

export const WEB_SERVER: Cause<Failed>[] = [
  ({ outcome, address, port }) =>
    outcome === 'not-http' && {
      cause: `port ${port} of ${address} hangs up, or does not speak HTTP/1.1`,
      fix: 'Give the web server a plain HTTP site for this name there, without "ssl", "http2" or "return 444".',
    },
  (failed) => {
    const closed = failed.folder && failed.status === 403 ? closedFolderAbove(failed.folder) : undefined;
    return (
      closed !== undefined && {
        cause: `${answer(failed)}, and other users, such as the web server's, may not enter ${closed}`,
        fix: `Run "chmod o+x ${closed}", or move wellknown to a folder that is open.`,
      }
    );
  },
  (failed) =>
    (failed.status === 401 || failed.status === 403) && {
      cause: answer(failed),
      fix: [
        `Exempt ${CHALLENGE_PATH} from the web server's ${failed.status === 401 ? 'password' : 'access rules, such as one that denies paths with a dot'}.`,
        linesToServe(failed),
      ],
    },
  (failed) =>
    failed.folder !== undefined &&
    isSiteRoot(failed.folder) && {
      cause: `${answer(failed)}, and wellknown is a site's root folder, not the folder for the challenge files`,
      fix: `Set wellknown to ${challengeFolderIn(failed.folder)}.`,
    },
  (failed) =>
    (failed.outcome === 'wrong-content' || (failed.status ?? 0) >= 500) &&
    failed.folder !== undefined && {
      cause: `${answer(failed)}, so an application or a proxy probably gets the request`,
      fix: [`Have the web server serve ${failed.folder} at ${CHALLENGE_PATH} itself.`, linesToServe(failed)],
    },
  (failed) => {
    const { folder, port, address, settings, isRedirected } = failed;
    const ifElsewhere =
      isIp(address) && !ownAddresses().includes(address)
        ? `If ${address} is not your address, correct the name's ${recordOf(address)} record.`
        : undefined;
    if (!folder) {
      const fix = settings.listen
        ? `Port ${port} has to reach this machine's listener.`
        : 'Your hook or program has to publish it there.';
      return { cause: answer(failed), fix: [fix, ifElsewhere] };
    }
    return {
      cause: answer(failed),
      fix: [
        `Have the web server serve ${folder} at ${CHALLENGE_PATH}${isRedirected ? ' in that site too' : ''}, or set wellknown to ${challengeFolderIn('ROOT')}, where ROOT is the site's root folder.`,
        linesToServe(failed),
        ifElsewhere,
      ],
    };
  },
];

function answer({ address, url, outcome, status }: Failed): string {
  return `${address} answers ${url} with ${outcome === 'wrong-status' ? `HTTP ${status}` : 'other content'}, not with the file`;
}

/** The nearest folder on the way that only its owner and group may enter. */
function closedFolderAbove(folder: string): string | undefined {
  if (attempt(() => statSync(folder).mode & 0o001) === 0) return folder;
  return folder === dirname(folder) ? undefined : closedFolderAbove(dirname(folder));
}

function isSiteRoot(folder: string): boolean {
  const files = folder.endsWith('acme-challenge') ? [] : (attempt(() => listFolder(folder)) ?? []);
  return files.some((file) => /^index\..*(html?|php)$/.test(file));
}

function challengeFolderIn(siteRoot: string): string {
  return `${siteRoot.replace(/\/\.well-known$/, '')}${CHALLENGE_PATH.slice(0, -1)}`;
}

/** For the server that has answered, if it says what it is. `acme configure` can edit only one on this machine. */
function linesToServe({ folder, server = '', address, localVisit }: Failed): Advice {
  if (!folder) return undefined;
  const isHere = ownAddresses().includes(address) || localVisit?.server === server;
  const configure = (name: string): Advice =>
    isHere ? { command: `Or run "acme configure ${name}", which edits it for you.` } : undefined;
  if (/^Apache/.test(server)) {
    const lines = `"Alias ${CHALLENGE_PATH} ${folder}/" and, for that folder, "Require all granted"`;
    return [`In Apache's site, add ${lines}.`, configure('apache')];
  }
  if (!/^(nginx|openresty)/.test(server)) return undefined;
  const lines = `location ^~ ${CHALLENGE_PATH} { alias ${folder}/; auth_basic off; allow all; }`;
  return [`In nginx's site, add "${lines}".`, configure('nginx')];
}
