// Works out what a server's files should hold. It starts from the user's own text each time, so planning twice gives
// the same result, and an undo is a plan without the certificate.
import { isIp } from '../pki/names.ts';
import type { Assignment, SiteCertificate, Use } from './assign.ts';
import { type Block, insertBlocks, type Purpose } from './blocks.ts';
import { type ConfigFile, placeOf } from './config-files.ts';
import { covers, isCatchAll, publicNames } from './names.ts';
import { aliasesIn, scopeOf } from './scope.ts';
import { chooseCertificates, isPresentedBy, refuseToOpen, refuseToReplace } from './tls-rules.ts';
import { Declined, type Edit, type ServerConfig, type Site } from './web-server.ts';

/** The texts have one character for each byte. */
export interface Change {
  path: string;
  before: string;
  after: string;
}

/** Something that is left for a person to do. */
export interface Leftover {
  purpose: Purpose;
  certificates: SiteCertificate[];
  /** All of one site; none if there is no site for it. */
  uses: Use[];
  reason: string;
}

export interface Plan {
  changes: Change[];
  /** What will work once the changes are made. */
  uses: Record<Purpose, Use[]>;
  leftovers: Leftover[];
  warnings: string[];
  /** The names that `redirect` would send to HTTPS. */
  redirectOffer: string[];
}

export interface PlanOptions {
  /** The aliases to set up. Others keep what they have. */
  add: string[];
  remove?: string[];
  redirect?: boolean;
}

export function planEdit(config: ServerConfig, certificates: readonly SiteCertificate[], options: PlanOptions): Plan {
  return new Planner(config, certificates, options).plan();
}

class Planner {
  readonly #config: ServerConfig;
  readonly #options: PlanOptions;
  readonly #assignments: Map<SiteCertificate, Assignment>;
  /** The files that are written anew, with their blocks. */
  readonly #blocks: Map<ConfigFile, Block[]>;
  readonly #plan: Plan = {
    changes: [],
    uses: { challenge: [], tls: [], redirect: [] },
    leftovers: [],
    warnings: [],
    redirectOffer: [],
  };

  constructor(config: ServerConfig, certificates: readonly SiteCertificate[], options: PlanOptions) {
    const { assignments, files } = scopeOf(config, certificates, options.add, options.remove ?? []);
    this.#config = config;
    this.#options = options;
    this.#assignments = assignments;
    this.#blocks = new Map([...files].map((file) => [file, []]));
  }

  plan(): Plan {
    this.#reportMissingSites();
    // In this order the challenge's lines come before the redirect's.
    this.#forEachSite('challenge', (site, uses) => this.#addChallenge(site, uses));
    this.#forEachSite('tls', (site, uses) => this.#addTls(site, uses));
    this.#forEachSite('redirect', (site, uses) => this.#addRedirect(site, uses));
    for (const [file, blocks] of this.#blocks) {
      const after = insertBlocks(file.text, blocks);
      if (after !== file.onDisk && !this.#mustStay(file, blocks))
        this.#plan.changes.push({ path: file.path, before: file.onDisk, after });
    }
    return this.#plan;
  }

  #reportMissingSites(): void {
    const { leftovers, warnings } = this.#plan;
    for (const [certificate, { challenge, tls, withoutSite }] of this.#assignments) {
      const unanswered = [...certificate.challengeFolders.keys()].filter(
        (name) => !challenge.some(({ host, listen }) => host === name && !listen.isTls),
      );
      const leave = (purpose: Purpose, reason: string): number =>
        leftovers.push({ purpose, certificates: [certificate], uses: [], reason });
      if (unanswered.length > 0) leave('challenge', `no site answers for ${unanswered.join(' ')} on port 80`);
      if (tls.length === 0 && certificate.mayUseDefaultSite)
        leave('tls', `no site is named ${certificate.names.join(' or ')}`);
      else if (withoutSite.length > 0)
        warnings.push(`no site is named ${withoutSite.join(' or ')}, so HTTPS is not set up for that`);
    }
  }

  /** `add` returns the uses that it has seen to. */
  #forEachSite(purpose: Purpose, add: (site: Site, uses: Use[]) => Use[]): void {
    const all = [...this.#assignments.values()]
      .flatMap((assignment) => assignment[purpose])
      .filter(({ certificate }) => purpose === 'challenge' || certificate.isIssued);
    for (const site of new Set(all.map((use) => use.site))) {
      const uses = all.filter((use) => use.site === site);
      try {
        this.#plan.uses[purpose].push(...add(site, uses));
      } catch (error) {
        if (!(error instanceof Declined)) throw error;
        // The CA asks on port 80, so a site that has only HTTPS can do without the challenge path.
        if (purpose === 'challenge' && uses.every(({ listen }) => listen.isTls)) continue;
        this.#plan.leftovers.push({ purpose, certificates: certificatesOf(uses), uses, reason: error.message });
      }
    }
  }

  #addChallenge(site: Site, uses: Use[]): Use[] {
    const [folder = '', other] = new Set(uses.map(folderOf));
    if (other) throw new Declined(`its names have different wellknown folders, ${folder} and ${other}`);
    this.#record('challenge', uses, site.addChallenge(folder));
    return uses;
  }

  #addTls(site: Site, candidates: Use[]): Use[] {
    const { server, sites } = this.#config;
    const chosen = chooseCertificates(site, candidates);
    const uses = candidates.filter(({ certificate }) => chosen.includes(certificate));
    const hasTls = site.listens.some(({ isTls }) => isTls);
    if (hasTls && chosen.every((certificate) => isPresentedBy(site, certificate))) return uses;
    if (hasTls) refuseToReplace(server, sites, site, chosen);
    else refuseToOpen(server, sites, site);

    const challenge = this.#plan.uses.challenge.find((use) => use.site === site);
    const edits = site.addTls({
      pairs: chosen.map(({ pair }) => pair),
      listens: uses.map(({ listen }) => listen),
      extraNames:
        !hasTls && isCatchAll(site) ? hostsOf(uses).filter((host) => !isIp(host) && !site.names.includes(host)) : [],
      challengeFolder: challenge && folderOf(challenge),
    });
    this.#record('tls', uses, edits);
    const uncovered = publicNames(site).filter((name) => !chosen.every(({ names }) => covers(names, name)));
    if (uncovered.length > 0) {
      this.#plan.warnings.push(
        `${placeOf(site.directive)} also answers for ${uncovered.join(' ')}, which the certificate lacks`,
      );
    }
    return uses;
  }

  #addRedirect(site: Site, candidates: Use[]): Use[] {
    const uses = candidates.filter(({ host, certificate }) =>
      this.#plan.uses.tls.some((use) => use.host === host && use.certificate === certificate),
    );
    const isWanted = ({ certificate: { alias } }: Use): boolean =>
      aliasesIn(site.directive.file, 'redirect').includes(alias) ||
      (this.#options.redirect === true && this.#options.add.includes(alias));
    const wanted = uses.filter(isWanted);
    if (wanted.length > 0) this.#record('redirect', wanted, site.addRedirect(hostsOf(wanted)));
    // Visitors would be sent from a page that works to a warning.
    const trusted = uses.filter(({ certificate }) => !certificate.isForTesting);
    const offer = hostsOf(trusted.filter((use) => !isWanted(use) && this.#options.add.includes(use.certificate.alias)));
    this.#plan.redirectOffer = [...new Set([...this.#plan.redirectOffer, ...offer])];
    return wanted;
  }

  #record(purpose: Purpose, uses: Use[], edits: Edit[]): void {
    const aliases = certificatesOf(uses).map(({ alias }) => alias);
    for (const { file, ...edit } of edits) {
      const blocks = this.#blocks.get(file);
      // Two purposes may need the same module, and a file may be included twice.
      const isRepeat = blocks?.some(({ start, lines }) => start === edit.start && lines.join() === edit.lines.join());
      if (!isRepeat) blocks?.push({ ...edit, purpose, aliases });
    }
  }

  /** Whether writing the file would lose lines that somebody relies on. If so, what is new in it is left over. */
  #mustStay(file: ConfigFile, blocks: Block[]): boolean {
    const { leftovers, warnings, uses } = this.#plan;
    const planned = [...this.#assignments.keys()].map(({ alias }) => alias);
    const kept = file.marks.filter(({ aliases }) => aliases.some((alias) => !this.#options.remove?.includes(alias)));
    const stranger = kept
      .flatMap(({ aliases }) => aliases)
      .find((alias) => !planned.includes(alias) && !this.#options.remove?.includes(alias));
    const isNowDeclined = leftovers.some(({ purpose, certificates }) =>
      certificates.some(({ alias }) => aliasesIn(file, purpose).includes(alias)),
    );
    const reason =
      (stranger &&
        `it has lines for "${stranger}", which this config does not list (--undo ${stranger} takes them out)`) ||
      (kept.some(({ isEdited }) => isEdited) && 'our lines in it have been edited by hand (--undo takes them out)') ||
      (isNowDeclined && 'the lines that it has from us could not be made again');
    if (!reason) return false;

    warnings.push(`${file.path} stays as it is, since ${reason}`);
    for (const purpose of new Set(blocks.map((block) => block.purpose))) {
      const isNew = ({ site, certificate }: Use): boolean =>
        site.directive.file === file && !aliasesIn(file, purpose).includes(certificate.alias);
      const missing = uses[purpose].filter(isNew);
      uses[purpose] = uses[purpose].filter((use) => !isNew(use));
      if (missing.length > 0) leftovers.push({ purpose, certificates: certificatesOf(missing), uses: missing, reason });
    }
    return true;
  }
}

export function folderOf({ certificate, host }: Use): string {
  return certificate.challengeFolders.get(host) ?? '';
}

function certificatesOf(uses: readonly Use[]): SiteCertificate[] {
  return [...new Set(uses.map(({ certificate }) => certificate))];
}

function hostsOf(uses: readonly Use[]): string[] {
  return [...new Set(uses.map(({ host }) => host))];
}
