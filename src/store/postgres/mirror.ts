// Brings a host's folder up to date with the database's live set, or finds that the folder has the better one.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { Context } from '../../base/context.ts';
import { attempt } from '../../base/errors.ts';
import { duplicate, listFolder } from '../../base/fs/disk.ts';
import { ownerToKeep } from '../../base/fs/owner.ts';
import { SECOND } from '../../base/time.ts';
import { factsOf, readCertificate } from '../../pki/certificate.ts';
import { isKeyFor } from '../../pki/keys.ts';
import { sameNames } from '../../pki/names.ts';
import { splitChain } from '../../pki/pem.ts';
import { setAside } from '../files/archive.ts';
import { isSetAside, keyFilesOf, leafOf } from '../files/reader.ts';
import { hasContent, makeRoom } from '../files/sets.ts';
import type { CertificateFolder } from '../host.ts';
import { FORMAT_FILES, type Layout, parseStamped, SET_FILES, type SetContents } from '../layout.ts';
import { type Inspection, isFromCa, type Origin, parseState, type State } from '../state.ts';
import type { Lease, StoredCertificate } from '../store.ts';
import type { Identity, Rows, SharedSet, Summary } from './rows.ts';

/** Whether the folder holds the database's set, whole, or neither has a certificate. */
export function isInSync(mine: Inspection | undefined, row: Summary | undefined): boolean {
  if (row?.serial === undefined) return mine === undefined || mine.facts.selfSigned;
  const hasKey = !row.has_key || mine?.key === 'matches' || mine?.key === 'unreadable';
  return mine?.facts.serial === row.serial && mine.chain === 'matches' && hasKey;
}

export async function inspectOwn({ folder, state }: StoredCertificate): Promise<Inspection | undefined> {
  const { live } = await folder.inspect(state.inspection);
  return typeof live === 'object' ? live : undefined;
}

/** What is to be done about a folder that is not in sync. A revoked certificate is set aside on the way. */
export async function compare(
  local: StoredCertificate,
  rows: Rows,
  ca: string | undefined,
  { clock, log }: Context,
): Promise<{ fetch?: SharedSet; upload?: SharedSet; decline?: { serial: string; ca: string } }> {
  const { paths } = local.folder;
  let theirs = await rows.liveSet(paths.alias);
  if (theirs && (await withdrawIfRevoked(theirs, paths, rows))) theirs = undefined;
  const mine = await inspectOwn(local);
  const own = mine && attempt(() => identityOf(String(local.folder.read('cert.pem'))));
  const retirement = mine && (await rows.retirement({ ...own, serial: mine.facts.serial }));
  const shared = parseState(theirs?.state);
  if (mine && !retirement && (!theirs || isSuccessor(local, mine, theirs, shared, clock.now()))) {
    const upload = await ownSet(local, mine);
    if (upload) return { upload };
  }
  const origin = theirs && originOf(shared, theirs.serial);
  const isForeign = origin && !mayReplace(origin, local.state.live?.origin, ca);
  if ((!theirs || isForeign) && (retirement === 'revoked' || retirement === 'key compromised')) {
    log.warn('another host has revoked this certificate');
    const certificate = local.folder.read('cert.pem')?.toString();
    if (certificate) await setAside([paths], { certificate, isKeyCompromised: retirement === 'key compromised' });
  }
  return theirs && isForeign ? { decline: { serial: theirs.serial, ca: origin.ca } } : { fetch: theirs };
}

/** A host without a certificate is not given another CA's either: its deploy would put that in place of a good one. */
function mayReplace(theirs: Origin, own: Origin | undefined, ca: string | undefined): boolean {
  if (ca !== undefined && isFromCa(theirs, ca)) return true;
  return own ? isSameCa(own, theirs) : ca === undefined;
}

/** It may have been revoked here without the database hearing of it, or have the key of one that was. */
async function withdrawIfRevoked({ contents }: SharedSet, paths: Layout, rows: Rows): Promise<boolean> {
  const [certificate, key] = [String(contents['cert.pem']), contents['privkey.pem']];
  const identity = identityOf(certificate);
  const isKeyRetired = (await rows.retirement(identity)) === 'key compromised';
  if (!isKeyRetired && !isSetAside(paths, certificate)) return false;
  const isKeySetAside = (name: string): boolean =>
    name.endsWith('-revoked') && key !== undefined && hasContent(join(paths.folder, name), key);
  await rows.revoke(identity, isKeyRetired || listFolder(paths.folder).some(isKeySetAside));
  return true;
}

export function identityOf(pem: string): Identity {
  const certificate = readCertificate(pem);
  const key = certificate.publicKey.export({ type: 'spki', format: 'der' });
  return { serial: factsOf(certificate).serial, keyId: `key ${createHash('sha256').update(key).digest('hex')}` };
}

/** Puts a set under its timestamped names. An extra format that this host does not use is left out. */
export async function stageShared(folder: CertificateFolder, lease: Lease, set: SharedSet): Promise<void> {
  const unused = Object.values(FORMAT_FILES).filter((name) => !folder.has(name));
  const contents = { ...set.contents, ...Object.fromEntries(unused.map((name) => [name, undefined])) };
  await stageAt(folder, lease, set.timestamp, contents);
}

export async function stageAt(
  { paths }: CertificateFolder,
  lease: Lease,
  timestamp: number,
  contents: SetContents,
): Promise<void> {
  await lease.stage(timestamp, await makeRoom(paths, timestamp, contents, ownerToKeep(paths.certsDir)));
}

/** Takes the database's rollover key. A different one of this host's is kept under another name, unless a set has it. */
export async function mirrorRolloverKey(local: StoredCertificate, shared: string | undefined): Promise<void> {
  const { paths } = local.folder;
  const own = local.folder.read('privkey.roll.pem');
  if (shared === undefined || own?.toString() === shared) return;
  if (own && !keyFilesOf(paths).some((file) => hasContent(file, own))) {
    const file = paths.live('privkey.roll.pem');
    await duplicate(file, `${file}.retired-${Math.floor(Date.now() / SECOND)}`);
  }
  await local.saveRolloverKey(shared);
}

export function factsOfSet(contents: SetContents): Inspection['facts'] {
  return factsOf(readCertificate(String(contents['cert.pem'])));
}

/** Whether this host's certificate follows the database's, as after a time without `store`, or a restored backup. */
function isSuccessor(
  local: StoredCertificate,
  { facts: mine }: Inspection,
  set: SharedSet,
  shared: State,
  now: number,
): boolean {
  const theirs = factsOfSet(set.contents);
  if (theirs.notAfter < now && now < mine.notAfter) return true;
  const [ours, other] = [originOf(local.state, mine.serial), originOf(shared, theirs.serial)];
  // Being later is not enough, or a staging certificate would replace a real one.
  if (ours && other ? !isSameCa(ours, other) : mine.issuer !== theirs.issuer) return false;
  if (mine.notBefore >= theirs.notBefore && hasHad(local.folder, set)) return true;
  return sameNames(mine.names, theirs.names) && mine.notBefore > theirs.notBefore && mine.notAfter > theirs.notAfter;
}

function originOf({ live }: State, serial: string): Origin | undefined {
  return live?.serial === serial ? live.origin : undefined;
}

function isSameCa(one: Origin, other: Origin): boolean {
  return one.ca === other.ca || (one.fallbackFor ?? one.ca) === (other.fallbackFor ?? other.ca);
}

function hasHad({ paths: { folder } }: CertificateFolder, { contents }: SharedSet): boolean {
  const [leaf] = splitChain(String(contents['cert.pem']));
  return listFolder(folder).some(
    (name) => parseStamped(name)?.name === 'cert.pem' && leafOf(join(folder, name)) === leaf,
  );
}

/** Undefined unless it is fit to be handed to other hosts. */
async function ownSet({ folder, state }: StoredCertificate, mine: Inspection): Promise<SharedSet | undefined> {
  const contents: SetContents = Object.fromEntries(SET_FILES.map((name) => [name, folder.read(name)]));
  if (mine.facts.selfSigned || mine.chain !== 'matches' || !contents['cert.pem'] || !contents['fullchain.pem']) {
    return undefined;
  }
  if (!isKeyFor(String(contents['privkey.pem']), readCertificate(String(contents['cert.pem'])).publicKey)) {
    if (!state.live?.foreignCsr) return undefined;
    contents['privkey.pem'] = undefined;
  }
  const { timestamp = Math.floor(mine.facts.notBefore / SECOND) } = await folder.inspect(mine);
  return { serial: mine.facts.serial, timestamp, contents };
}
