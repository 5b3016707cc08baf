// The certificates of our settings, as a web server is concerned with them.
import { readFileSync } from 'node:fs';
import { attempt } from '../base/errors.ts';
import { wellKnownFor } from '../challenges/settings.ts';
import { factsOf, readCertificate } from '../pki/certificate.ts';
import { coversNames, sameNames } from '../pki/names.ts';
import { copiesOf } from '../renewal/deploy/copies/install.ts';
import type { CertificateSpec } from '../renewal/settings.ts';
import { Layout } from '../store/layout.ts';
import type { SiteCertificate } from './assign.ts';

export function siteCertificates(specs: readonly CertificateSpec[], now: number): SiteCertificate[] {
  return specs.map((spec) => {
    const { alias, names, settings, ca } = spec;
    const layout = new Layout(settings.certsDir, alias);
    const pair = { fullchain: layout.live('fullchain.pem'), key: layout.live('privkey.pem') };
    const live = attempt(() => factsOf(readCertificate(readFileSync(pair.fullchain))));
    const byFile = settings.challenge === 'http-01' && !settings.listen ? names : [];
    const folders = byFile.flatMap((name) => {
      const folder = wellKnownFor(name, settings);
      return folder ? [[name, folder] as const] : [];
    });
    return {
      alias,
      names,
      keyKind: (live?.keyType ?? settings.keyAlgo).startsWith('rsa') ? 'rsa' : 'ecdsa',
      pair,
      paths: [
        pair.fullchain,
        layout.live('cert.pem'),
        layout.live('combined.pem'),
        ...copiesOf(spec).map(({ to }) => to),
      ],
      challengeFolders: new Map(folders),
      isIssued: live !== undefined && !live.selfSigned && live.notAfter > now && coversNames(live.names, names),
      isForTesting: ca.isStaging === true || /staging|fake/i.test(live?.issuer ?? ''),
      mayUseDefaultSite: specs.every((other) => sameNames(other.names, names)),
    };
  });
}
