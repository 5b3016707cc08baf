// `acme_sh.deploy`: deploy scripts of the user's own acme.sh, with a step for each target.
import { checksumOf } from '../../../base/checksum.ts';
import { KeyedQueue } from '../../../base/concurrency.ts';
import { locateScript, type Script } from '../../../hooks/acme-sh/locate.ts';
import type { AcmeShTarget, CertificateSpec } from '../../settings.ts';
import type { DeployStep } from '../step.ts';

/** Certificates take turns at a target: a script signs in, uploads and restarts a service, and expects to be alone. */
const turns = new KeyedQueue();

export function acmeShSteps(spec: CertificateSpec): DeployStep[] {
  return spec.settings.acmeShDeploy?.map((target) => stepFor(target, spec)) ?? [];
}

function stepFor({ script: name, envFile }: AcmeShTarget, spec: CertificateSpec): DeployStep {
  const { alias, names, settings } = spec;
  const fingerprint = checksumOf('acme_sh.deploy', name, envFile);
  const label = envFile ? `${name} with ${envFile}` : name;
  const locate = (): Script =>
    locateScript(settings.acmeShHome, 'deploy', name, 'In acme_sh.deploy, name a script such as synology_dsm.');

  const run: DeployStep['run'] = async ({ certificate, hooks }, context) => {
    // We cannot see what a script would overwrite, and it may be the certificate that visitors get.
    const { reasonToWithhold } = await import('../copies/existing.ts');
    const reason = reasonToWithhold(certificate.state, spec, context.clock.now());
    if (reason) return context.log.warn(`did not run acme.sh's ${label}, since this certificate is ${reason}`);
    const { folderFor } = await import('../../../hooks/acme-sh/folder.ts');
    const { callScript, scriptVariables } = await import('../../../hooks/acme-sh/run.ts');
    // Scripts save their settings in the certificate's .conf, so two targets that shared one would overwrite each other's.
    const folder = folderFor(settings.baseDir, `deploy_${name}`, `${alias}\n${envFile ?? ''}`);
    const { paths } = certificate.folder;
    const [domain = alias, ...otherNames] = names;
    // In the order of the function's arguments.
    const files = {
      CERT_KEY_PATH: paths.live('privkey.pem'),
      CERT_PATH: paths.live('cert.pem'),
      CA_CERT_PATH: paths.live('chain.pem'),
      CERT_FULLCHAIN_PATH: paths.live('fullchain.pem'),
      CERT_PFX_PATH: paths.live('keystore.p12'),
    };
    const { given, inherited } = scriptVariables([], hooks.env, envFile);
    const fromAcmeSh = {
      ...files,
      Le_Domain: domain,
      Le_Alt: otherNames.join(',') || 'no',
      Le_Keylength: keyLength(certificate.state.inspection?.facts.keyType ?? settings.keyAlgo),
      DOMAIN_PATH: folder,
      DOMAIN_BACKUP_PATH: folder,
    };
    await turns.run([fingerprint], () =>
      callScript(
        {
          script: locate(),
          command: [`${name}_deploy`, domain, ...Object.values(files)],
          given,
          inherited: { ...inherited, ...fromAcmeSh },
          folder,
          timeout: settings.hookTimeout,
          hint: `Check that the target is up, and the variables in ${envFile ?? 'the environment'}. It will be tried again on the next run.`,
        },
        context,
      ),
    );
    context.log.done(`ran acme.sh's ${label}`);
  };

  const check: DeployStep['check'] = async () => {
    const { file } = locate();
    if (envFile) (await import('../../../hooks/acme-sh/assignments.ts')).readEnvFile(envFile);
    return `${file} is there${envFile ? `, and ${envFile} can be read` : ''}`;
  };

  return { kind: 'acme_sh.deploy', fingerprint, phase: 'deliver', owedOn: 'sight', run, check };
}

/** A key's type as acme.sh spells it: `2048` or `ec-256`. */
function keyLength(keyType: string): string {
  const bits = /\d{3,}/.exec(keyType)?.[0] ?? '';
  return keyType.startsWith('rsa') ? bits : `ec-${bits}`;
}
