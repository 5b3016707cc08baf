// Our settings for the ways of passing a challenge that both old clients have.
import { existsSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { explain, invalidInput } from '../base/errors.ts';
import { SECOND } from '../base/time.ts';
import { builtInProvider } from '../challenges/dns/providers.ts';
import { formatAddress } from '../net/address.ts';
import { CHALLENGE_FOLDER } from '../web-servers/control.ts';
import { type ConfigValues, combine, GeneratedFile, type Translation } from './model.ts';

export interface TranslatedChallenge extends Translation {
  isAnswered: boolean;
}

/**
 * A certificate whose challenge does not carry over is imported without one, and not disabled: each run then reports
 * it, where a disabled one would lapse in silence.
 */
export function challengeOrTodo(
  type: 'http-01' | 'dns-01',
  translate: () => Partial<Translation>,
): TranslatedChallenge {
  const challenge = type === 'http-01' ? undefined : type;
  try {
    return { ...combine({ settings: { challenge } }, translate()), isAnswered: true };
  } catch (error) {
    const todo = `${explain(error).replace(/\.$/, '')}. Until then, "acme renew" reports this certificate as failed.`;
    return { settings: { challenge }, hooks: [], todos: [todo], isAnswered: false };
  }
}

export const HTTP_HINT = 'Set wellknown to the folder that your web server serves at /.well-known/acme-challenge/.';
export const DNS_HINT = 'Set dns.provider, or a hook that sets the records; see docs/dns-providers.md.';

export function webRoots(names: readonly string[], rootOf: (name: string) => string | undefined): Partial<Translation> {
  const roots = names.map((name): [string, string] => {
    const root = rootOf(name);
    if (!root) throw invalidInput(`no web root is recorded for ${name}`, HTTP_HINT);
    if (!isAbsolute(root)) throw invalidInput(`the web root ${root} is not an absolute path`, HTTP_HINT);
    return [name, root];
  });
  const folders = roots.map(([name, root]) => [name, join(root, '.well-known/acme-challenge')]);
  const wellknown = folders[0]?.[1];
  const others = folders.filter(([, folder]) => folder !== wellknown);
  return {
    settings: { wellknown, wellknown_by_name: others.length > 0 ? Object.fromEntries(others) : undefined },
    todos: [...new Set(roots.map(([, root]) => root))]
      .filter((root) => !existsSync(root))
      .map((root) => `the web root ${root} does not exist here. Create it, or correct wellknown.`),
  };
}

export function listener(host: string | undefined, port: string | number): ConfigValues {
  return { listen: formatAddress({ host: host ?? '', port: Number(port) }) };
}

/** The old client's nginx or Apache mode. `acme configure` makes the folder, and has the server serve it. */
export function throughWebServer(webServer: 'nginx' | 'apache'): Partial<Translation> {
  return { settings: { wellknown: CHALLENGE_FOLDER }, webServer };
}

/** The old client slept this long after setting a record. That is a least wait, so it never shortens our own. */
export function withLeastWait(settings: ConfigValues, seconds: string | number | undefined): ConfigValues {
  const ours = builtInProvider(String(settings['dns.provider']))?.settle ?? 0;
  return { ...settings, 'dns.settle': Number(seconds) * SECOND > ours ? Number(seconds) : undefined };
}

/** `plain` and `secrets` are the provider's own settings, by the last part of their keys. */
export function dnsProvider(
  name: string,
  plain: ConfigValues,
  secrets: Record<string, string | undefined>,
): ConfigValues {
  const group = name.replace(/\W/g, '_');
  return Object.fromEntries([
    ['dns.provider', name],
    ...Object.entries(plain).map(([key, value]) => [`${group}.${key}`, value]),
    ...Object.entries(secrets).map(([key, secret]) => [
      `${group}.${key}_file`,
      secret ? new GeneratedFile(`secrets/${name}.${key}`, `${secret}\n`) : undefined,
    ]),
  ]);
}
