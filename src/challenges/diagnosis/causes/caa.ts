// CAA records that keep the CA from issuing (RFC 8659, and RFC 8657 for the parameters).
import { isWildcard } from '../../../pki/names.ts';
import type { CaaRecord, Cause, Evidence } from '../evidence.ts';

const KNOWN_TAGS = ['issue', 'issuewild', 'iodef', 'issuemail', 'issuevmc', 'contactemail', 'contactphone'];

/** The RFC's bit is 128. Let's Encrypt honours 1 too, since many read the RFC that way. */
const CRITICAL = 128 | 1;

export const CAA_CAUSES: Cause[] = [
  ({ caa }) =>
    caa?.failure && {
      cause: `CAA at ${caa.owner} cannot be looked up: ${caa.failure.message}`,
      fix: caa.failure.isRemote ? 'The CA refuses the name if it gets the same.' : 'Port 53 may be blocked.',
      // The fault may be on our side of the network, where it does not trouble the CA.
      isWarning: true,
    },
  ({ caa }) => {
    const record = caa?.records.find(({ flags, tag }) => flags & CRITICAL && !KNOWN_TAGS.includes(tag.toLowerCase()));
    return (
      record && {
        cause: `CAA at ${caa?.owner} marks the unknown tag "${record.tag}" as critical, which forbids every CA`,
        fix: `Correct the tag, or remove the record: ${written(caa?.owner, record)}`,
      }
    );
  },
  (evidence) => {
    const { owner, tag, all, ours } = grantsIn(evidence);
    if (all.length === 0 || ours.length > 0) return undefined;
    const listed = [...new Set(all.map(({ issuer }) => issuer))].filter(Boolean).join(', ');
    return {
      cause: `CAA at ${owner} allows ${listed ? `only ${listed}` : 'no CA'}`,
      fix: `Add the record: ${owner} CAA 0 ${tag} "${evidence.ca.identities[0] ?? "the CA's name"}"`,
    };
  },
  (evidence) => {
    const { owner, ours } = grantsIn(evidence);
    const obstacles = ours.map((grant) => obstacleIn(grant, evidence));
    const [[grant], [obstacle]] = [ours, obstacles];
    if (!grant || !obstacle || obstacles.includes(undefined)) return undefined;
    return {
      cause: `CAA at ${owner} ${obstacle.text}`,
      fix: `Change the record to: ${written(owner, { ...grant.record, value: obstacle.better })}`,
    };
  },
  (evidence) => {
    const { owner, ours } = grantsIn(evidence);
    if (ours.length === 0 || evidence.ca.identities.length > 0) return undefined;
    return {
      cause: `CAA at ${owner} allows only ${ours.map(({ issuer }) => issuer).join(', ')}`,
      fix: `If that is another CA, add a CAA record for this one at ${owner}. Its documentation gives the name to use.`,
      isWarning: true,
    };
  },
];

interface Grant {
  record: CaaRecord;
  issuer: string;
  parameters: string[];
}

/** The records that apply to the name. If the CA has not told us its name, any issuer may be ours. */
function grantsIn({ name, caa, ca }: Evidence): { owner?: string; tag: string; all: Grant[]; ours: Grant[] } {
  const tagged = (wanted: string): CaaRecord[] =>
    (caa?.records ?? []).filter(({ tag }) => tag.toLowerCase() === wanted);
  const tag = isWildcard(name) && tagged('issuewild').length > 0 ? 'issuewild' : 'issue';
  const all = tagged(tag).map((record) => {
    const [issuer = '', ...parameters] = record.value.split(';').map((part) => part.trim());
    return { record, issuer: issuer.toLowerCase(), parameters: parameters.join('') ? parameters : [] };
  });
  const ours = all.filter(({ issuer }) => (ca.identities.length > 0 ? ca.identities.includes(issuer) : issuer !== ''));
  return { owner: caa?.owner, tag, all, ours };
}

/** Why a record for our CA does not cover this order, and the value that would. */
function obstacleIn(
  { record, issuer, parameters }: Grant,
  { settings: { challenge }, ca: { accountUrl } }: Evidence,
): { text: string; better: string } | undefined {
  const isWellFormed = (parameter: string): boolean => /^[a-z\d-]+\s*=\s*[!-~]*$/i.test(parameter);
  if (!parameters.every(isWellFormed)) {
    const better = [issuer, ...parameters.filter(isWellFormed)].join('; ');
    return { text: `is malformed, so the CA ignores "${record.value}"`, better };
  }
  const parameter = (key: string): string | undefined =>
    parameters.find((text) => text.split('=')[0]?.trim() === key)?.replace(/^[^=]*=\s*/, '');
  const changed = (key: string, value: string): string =>
    [issuer, ...parameters.map((text) => (text.startsWith(key) ? `${key}=${value}` : text))].join('; ');
  const [methods, account] = [parameter('validationmethods'), parameter('accounturi')];
  if (methods !== undefined && !methods.split(',').includes(challenge)) {
    const better = changed('validationmethods', [methods, challenge].filter(Boolean).join(','));
    return { text: `allows only ${methods || 'no challenge'}, and we use ${challenge}`, better };
  }
  if (account === undefined || account === accountUrl) return undefined;
  return {
    text: `allows only the account ${account}, and ours is ${accountUrl ?? 'not registered yet'}`,
    better: changed('accounturi', accountUrl ?? "OUR-ACCOUNT'S-URL"),
  };
}

function written(owner: string | undefined, { flags, tag, value }: CaaRecord): string {
  return `${owner} CAA ${flags} ${tag} "${value}"`;
}
