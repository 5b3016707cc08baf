// Combines the lists of names with the layers of settings into the certificates of a run.
import { type AcmeError, attempt, invalidInput, toAcmeError } from '../../base/errors.ts';
import { didYouMean } from '../../base/spelling.ts';
import { checkAt, located } from '../../base/user-file.ts';
import { normalizeName, sameNames } from '../../pki/names.ts';
import type { CertificateSpec, Configuration, Rejected } from '../../renewal/settings.ts';
import { CopyTargets } from '../copies.ts';
import { type Findings, placeOf } from '../layer.ts';
import { checkNames, ignoredSettings, type SolverSupport, unmetRequirements } from '../requirements.ts';
import { errorsOfUsedVariables } from '../shell/invalid-variables.ts';
import type { Resolved, Sources } from '../sources.ts';
import { checkAlias, type Listed, parseLine, readDomainFiles } from './domains-txt.ts';

export function requirementErrors(
  { layers, ...target }: Resolved,
  support: SolverSupport,
  file: string | undefined,
): AcmeError[] {
  return unmetRequirements(target, support).map(({ setting, error }) =>
    located(placeOf(setting, layers) ?? file ?? 'settings', error),
  );
}

export interface Listing {
  /** Each certificate as it was written, and where. */
  listed: Listed[];
  /** Certificates that were rejected for lacking something, such as a hook. `check` still looks for their other faults. */
  incomplete: CertificateSpec[];
}

/** A fault in the shared settings goes to `findings`, and one in a certificate's own rejects only that one. */
export function readCertificates(
  sources: Sources,
  shared: Resolved,
  support: SolverSupport & Pick<Configuration, 'caProviders' | 'file'>,
  findings: Findings,
  need: 'accounts' | 'certificates' | 'renewal',
): Pick<Configuration, 'certificates' | 'rejected'> & Listing {
  const use = { certificates: need !== 'accounts', account: need !== 'certificates' };
  const certificates: CertificateSpec[] = [];
  const rejected: Rejected[] = [];
  const incomplete: CertificateSpec[] = [];
  const seen = new Map<string, Listed>();
  const targets = new CopyTargets();
  const inUse = new Set<Resolved>();
  const all = listCertificates(sources, shared, findings, need !== 'accounts');
  for (const listed of all) {
    const { alias, names, where } = listed;
    const earlier = seen.get(alias);
    if (earlier && !listed.error && sameNames(earlier.names, names)) continue;
    try {
      if (listed.error) throw listed.error;
      if (earlier) {
        throw located(
          where,
          invalidInput(
            `the alias "${alias}" is taken by ${earlier.where}`,
            'Give one of them another: "> alias". For one certificate with all of these names, keep one line.',
          ),
        );
      }
      seen.set(alias, listed);
      const own = sources.layersOf(alias, shared.settings, names);
      const hasOwn = own.some(({ values }) => [...values.keys()].some((name) => name !== 'domains'));
      const resolved = hasOwn ? sources.resolve(own, support.caProviders) : shared;
      const { settings, ca, explicitKeyType, isRenewDaysDefault, isTrial, caErrors } = resolved;
      const [fault] = resolved === shared ? [] : [...caErrors, ...errorsOfUsedVariables(resolved, use)];
      if (fault) throw fault;
      const spec = { alias, names, settings, ca, explicitKeyType, isRenewDaysDefault, isTrial };
      if (settings.enabled) {
        inUse.add(resolved);
        const [unmet] = need === 'renewal' && resolved !== shared ? requirementErrors(resolved, support, where) : [];
        if (unmet) incomplete.push(spec);
        if (unmet) throw unmet;
        checkAt(where, () => checkNames(names, settings, support));
        checkAt(placeOf('install', resolved.layers) ?? where, () => targets.claim(alias, settings, support.file));
      }
      certificates.push(spec);
    } catch (error) {
      rejected.push({ alias, error: toAcmeError(error) });
    }
  }
  if (need === 'renewal') findings.warnings.push(...ignoredSettings([...inUse], sources.location.isShell));
  if (inUse.has(shared)) findings.orderErrors.push(...requirementErrors(shared, support, support.file));
  if (inUse.has(shared) || all.length === 0) findings.errors.push(...errorsOfUsedVariables(shared, use));
  return { certificates, rejected, listed: all, incomplete };
}

function listCertificates(
  { tree, input: { addedLine, mayListNone }, location: { isShell } }: Sources,
  { settings, layers }: Resolved,
  findings: Findings,
  required: boolean,
): Listed[] {
  const place = placeOf('domains', layers) ?? 'domains';
  const lines = settings.domains
    ?.join(' ')
    .split(/[;\n]/)
    .filter((line) => line.trim() !== '');
  const given = lines?.map((line) => parseLine(line, place, { alias: settings.alias, isShell }));
  if (settings.alias && !isShell) checkAt('--alias', () => checkAlias(settings.alias ?? ''));
  if (given && place === '--domain') return given;
  if (settings.alias && !given) {
    if (isShell) findings.warnings.push('--alias is ignored without --domain. To pick from domains.txt, use --only.');
    else
      findings.errors.push(
        invalidInput('an alias is set, but no names are', {
          command: '--alias goes with --domain. To pick from domains.txt, use --only.',
          manager: '"alias" goes with "domains".',
        }),
      );
  }

  const declared = [...tree.certificates].flatMap(([alias, { layer, where }]) => {
    const names = layer.values.get('domains');
    return Array.isArray(names) ? parseLine(names.join(' '), where(), { alias }) : [];
  });
  const added = addedLine === undefined ? [] : [parseLine(addedLine, 'the new certificate', { isShell })];
  const mayBeMissing =
    !required || declared.length + added.length > 0 || (mayListNone && !placeOf('domainsTxt', layers));
  for (const path of given ? [] : [settings.domainsTxt, `${settings.domainsTxt}.d`]) findings.sourceFiles?.add(path);
  const listed = [...(given ?? readDomainFiles(settings.domainsTxt, !mayBeMissing, isShell)), ...declared, ...added];
  const aliases = new Set(listed.map(({ alias }) => alias));
  for (const [key, section] of [...tree.certificates].filter(([key]) => !aliases.has(key))) {
    const name = attempt(() => normalizeName(key)) ?? key;
    const owners = new Set(listed.filter(({ names }) => names.includes(name)).map(({ alias }) => alias));
    const [owner] = owners;
    if (owner === undefined) {
      const guess = didYouMean(key, aliases);
      findings.warnings.push(
        `${section.where()} is ignored: no certificate has that alias, and it lists no domains.${guess}`,
      );
    } else if (owners.size === 1 && !tree.certificates.has(owner)) {
      // It is filed under one of the certificate's names. Ignoring it would lose its reload, and so the renewal.
      tree.certificates.set(owner, section);
    } else {
      const fix = `Move its settings under the alias: ${[...owners].join(' or ')}.`;
      const error = located(section.where(), invalidInput('this is a name of a certificate, and not its alias', fix));
      listed.push({ alias: key, names: [], where: section.where(), error });
    }
  }
  return listed;
}
