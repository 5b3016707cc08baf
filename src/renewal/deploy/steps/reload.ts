// The `reload` command.
import { checksumOf } from '../../../base/checksum.ts';
import { toAcmeError, withHint } from '../../../base/errors.ts';
import type { DeploySettings } from '../../settings.ts';
import type { DeployStep } from '../step.ts';

export function reloadSteps({ settings: { reload } }: { settings: DeploySettings }): DeployStep[] {
  if (!reload) return [];
  const run: DeployStep['run'] = ({ hooks }, context) =>
    hooks.runShell('reload', reload, context).catch((cause: unknown) => {
      throw withHint(
        toAcmeError(cause),
        'If it is not the right command for your service, correct reload. It will be tried again on the next run.',
      );
    });
  return [{ kind: 'reload', fingerprint: checksumOf('reload', reload), phase: 'reload', owedOn: 'renewal', run }];
}
