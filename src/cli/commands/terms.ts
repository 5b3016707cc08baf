import { printable } from '../../base/text.ts';
import { Services } from '../../renewal/services.ts';
import type { Invocation } from '../invocation.ts';
import { print } from '../streams.ts';

export async function run(invocation: Invocation): Promise<number> {
  const config = await invocation.load('settings');
  const services = new Services(config, { command: 'terms' }, invocation.context);
  const transport = await (await services.network()).connections.transport(config);
  const terms = (await transport.directory(services.context)).meta?.termsOfService;
  print(terms ? `The current terms of service: ${printable(terms)}` : 'This CA publishes no terms of service.');
  return 0;
}
