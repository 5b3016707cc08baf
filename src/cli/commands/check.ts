import { checkAt } from '../../base/user-file.ts';
import { integer } from '../../config/types.ts';
import { checkAlerts } from '../../diagnosis/alerts.ts';
import { checkSetup } from '../../diagnosis/check.ts';
import { Checklist } from '../../diagnosis/checklist.ts';
import { checkOutlook } from '../../diagnosis/outlook.ts';
import { checkServed } from '../../diagnosis/served.ts';
import { httpForAlerts } from '../../renewal/report/end-run.ts';
import { Services } from '../../renewal/services.ts';
import type { Invocation } from '../invocation.ts';

export async function run(invocation: Invocation): Promise<number> {
  const port = checkAt('--http-port', () => integer(1, 65535).parse([invocation.value('--http-port') ?? '80'], ''));
  const loaded = await invocation.read('renewal');
  const config = invocation.narrow(loaded.config);
  const services = new Services(config, { command: 'check' }, invocation.context);
  const list = new Checklist(services.context);

  await checkSetup({ ...loaded, config }, services, list, port);
  await checkServed(config.certificates, list, services.context);
  await checkOutlook(config, list, services.context.clock.now());
  if (invocation.has('--notify'))
    await checkAlerts(config.settings, () => httpForAlerts(config.settings, services), list, services.context);
  await services.close();

  list.summarize();
  return loaded.errors.length > 0 ? 2 : Number(list.problems > 0);
}
