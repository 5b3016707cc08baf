// Services read the old client's files. This decides which of those paths go into each certificate's `install`.
import { existsSync, statSync } from 'node:fs';
import { attempt } from '../base/errors.ts';
import { placeBehind } from '../config/copies.ts';
import type { Copy, OldCertificate } from './model.ts';
import { readOldFile } from './old-files.ts';

interface Claim extends Copy {
  certificate: OldCertificate;
  /** The file has this certificate's bytes now. */
  isCurrent: boolean;
}

/**
 * A path goes to one certificate: two would replace each other's file, and reload, on every run. That happens to
 * whoever installed an RSA certificate and later an EC one to the same place.
 */
export function chooseCopies(certificates: readonly OldCertificate[]): Pick<OldCertificate, 'copies' | 'todos'>[] {
  const claims = certificates.map((certificate) =>
    certificate.copies.map(({ file, to }): Claim => {
      const isCurrent = attempt(() => readOldFile(to).equals(certificate.set.contents[file])) ?? false;
      return { file, to, certificate, isCurrent };
    }),
  );
  const age = ({ certificate }: Claim): number => certificate.set.facts.notBefore;
  // One matching file proves nothing, since two certificates may have the same chain or key. All of them must match.
  const holdsOwn = new Set(
    claims.flatMap((own) => (own.every(({ isCurrent }) => isCurrent) ? own.map(({ certificate }) => certificate) : [])),
  );
  const rank = ({ certificate }: Claim): number => Number(holdsOwn.has(certificate));
  const owners = new Map<string, Claim>();
  for (const claim of claims.flat().toSorted((a, b) => rank(b) - rank(a) || age(b) - age(a))) {
    if (!owners.has(placeBehind(claim.to))) owners.set(placeBehind(claim.to), claim);
  }

  return claims.map((own) => {
    const chosen: Pick<OldCertificate, 'copies' | 'todos'> = { copies: [], todos: [] };
    for (const claim of own) {
      const { file, to } = claim;
      const owner = owners.get(placeBehind(claim.to)) ?? claim;
      if (/\{(alias|domain)\}/.test(to) || to !== to.trim() || to.endsWith('/')) {
        chosen.todos.push(`install cannot name "${to}", so it gets no new ${file}. Give the service another path.`);
      } else if (owner === claim) {
        const mode = worldReadableKeyMode(claim);
        chosen.copies.push({ file, to, ...(mode && { mode }) });
        if (mode)
          chosen.todos.push(`${to} is open to all users. Unless a service needs that, take its mode out of install.`);
        if ((attempt(() => statSync(to).nlink) ?? 1) > 1)
          chosen.todos.push(
            `${to} has hard links, which will keep the old ${file}. Add any that a service reads to install.`,
          );
        if (!claim.isCurrent) chosen.todos.push(staleCopyTodo(claim));
      } else if (owner.certificate !== claim.certificate || owner.file !== file) {
        const other = `${owner.file} of ${owner.certificate.alias}`;
        chosen.todos.push(`${to} gets the ${other}, and so not this ${file}. Change install if that is wrong.`);
      }
    }
    return chosen;
  });
}

/** The mode of a key that all users can read. Without it, `install` would close the key to a service that needs it. */
function worldReadableKeyMode({ file, to }: Copy): string | undefined {
  const mode = attempt(() => statSync(to).mode & 0o777) ?? 0;
  return file === 'privkey.pem' && mode & 0o007 ? `0${mode.toString(8)}` : undefined;
}

function staleCopyTodo({ file, to }: Copy): string {
  const state = existsSync(to) ? `differs from its ${file}` : 'does not exist';
  const advice = 'If it is not wanted, or a command of yours edits or moves it, take it out of install.';
  return `${to} ${state}, so the next run writes it and reloads. ${advice}`;
}
