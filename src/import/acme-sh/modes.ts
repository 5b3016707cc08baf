// A mode is acme.sh's word for a way of passing the challenge. Le_Webroot lists one for each name.
import { attempt, invalidInput } from '../../base/errors.ts';
import { isWildcard, normalizeName } from '../../pki/names.ts';
import {
  type TranslatedChallenge,
  DNS_HINT,
  dnsTimeout,
  HTTP_HINT,
  listener,
  challengeOrTodo,
  webRoots,
} from '../challenges.ts';
import { combine } from '../model.ts';
import type { Conf } from './conf.ts';
import { translateDnsApi } from './dns-apis.ts';
import type { Installation } from './installation.ts';

export function translateMode(
  installation: Installation,
  values: Conf['values'],
  names: readonly string[],
): TranslatedChallenge {
  const modeOf = modesByName(values);
  const kinds = [...new Set(names.map((name) => kindOf(modeOf(name))))];
  const [kind = ''] = kinds;
  const isDns = names.some(isWildcard) || kinds.some((other) => other.startsWith('dns'));
  const hint = isDns ? DNS_HINT : HTTP_HINT;
  const address = values.get('Le_LocalAddress')?.split(',')[0];
  return challengeOrTodo(isDns ? 'dns-01' : 'http-01', () => {
    if (kinds.length > 1) {
      throw invalidInput(`its names use several modes (${kinds.join(', ')}), and here they must share one`, hint);
    }
    switch (kind) {
      case '':
        throw invalidInput('no mode is recorded (Le_Webroot)', hint);
      case 'webroot':
        return webRoots(names, modeOf);
      case 'standalone':
        return { settings: listener(address, values.get('Le_HTTPPort') ?? 80) };
      case 'alpn':
        return { settings: { challenge: 'tls-alpn-01', ...listener(address, values.get('Le_TLSPort') ?? 443) } };
      case 'stateless':
        // The web server works out the answer from the account's thumbprint, so the file may go anywhere.
        return { settings: { wellknown: '.' } };
      case 'dns':
        throw invalidInput('its DNS records were set by hand', hint);
      default:
        if (/^dns_(?!persist$)/.test(kind)) {
          return combine(translateDnsApi(installation, kind, values), { settings: dnsTimeout(values.get('Le_DNSSleep')) });
        }
        throw invalidInput(`acme.sh's ${kind} mode does not carry over`, hint);
    }
  });
}

/** The names that acme.sh would order, as it lists them. */
export function listedNames(values: Conf['values']): string[] {
  const written = [values.get('Le_Domain') ?? '', ...(values.get('Le_Alt') ?? '').split(',')];
  return written.filter((name) => name && name !== 'no').map((name) => attempt(() => normalizeName(name)) ?? name);
}

/** The last mode stands for all further names. */
function modesByName(values: Conf['values']): (name: string) => string {
  const modes = (values.get('Le_Webroot') ?? '').split(',');
  const listed = listedNames(values);
  return (name) => modes.slice(0, listed.indexOf(name) + 1 || undefined).findLast(Boolean) ?? '';
}

function kindOf(mode: string): string {
  if (mode === 'no') return 'standalone';
  if (/^nginx(:|$)/.test(mode)) return 'nginx';
  return /^(|alpn|stateless|apache|dns|dns_\w+)$/.test(mode) ? mode : 'webroot';
}
