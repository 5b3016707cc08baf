// An authenticator is certbot's word for a way of passing the challenge.
import { invalidInput } from '../../base/errors.ts';
import { isWildcard } from '../../pki/names.ts';
import { type TranslatedChallenge, DNS_HINT, HTTP_HINT, listener, challengeOrTodo, webRoots } from '../challenges.ts';
import { GeneratedFile } from '../model.ts';
import { inSubshell, pathAndUmask } from '../scripts.ts';
import type { Section } from './configobj.ts';
import { translateDnsPlugin } from './dns-plugins.ts';
import { type Options, withoutPackage } from './options.ts';

export function translateAuthenticator(
  options: Options,
  rootsByName: Section | undefined,
  names: readonly string[],
  env: NodeJS.ProcessEnv,
): TranslatedChallenge {
  const plugin = withoutPackage(options.text('authenticator') ?? '');
  const prefersDns = /^dns/.test(options.text('pref_challs') ?? '');
  const isDns = names.some(isWildcard) || (plugin === 'manual' ? prefersDns : plugin.includes('dns'));
  const hint = isDns ? DNS_HINT : HTTP_HINT;
  return challengeOrTodo(isDns ? 'dns-01' : 'http-01', () => {
    if (plugin === '') throw invalidInput('no authenticator is recorded', hint);
    if (plugin === 'manual') return { hooks: [manualHook(options, names, hint)] };
    if (isDns) return translateDnsPlugin(plugin, options, env);
    if (plugin === 'standalone') {
      return { settings: listener(options.text('http01_address'), options.text('http01_port') ?? 80) };
    }
    if (plugin === 'webroot') {
      return webRoots(names, (name) => rootsByName?.get(name)?.join(', ') ?? options.list('webroot_path').at(-1));
    }
    throw invalidInput(`certbot's ${plugin} plug-in does not carry over`, hint);
  });
}

/** A hook of ours that calls certbot's two, and hands the output of the first to the second. */
function manualHook(options: Options, names: readonly string[], hint: string): GeneratedFile {
  const [auth, cleanup = 'true'] = [options.text('manual_auth_hook'), options.text('manual_cleanup_hook')];
  if (!auth) throw invalidInput('its challenges were answered by hand', hint);
  const text = `#!/bin/sh
# Calls certbot's --manual-auth-hook and --manual-cleanup-hook with the variables that they expect.
${pathAndUmask()}
export CERTBOT_DOMAIN="$2" CERTBOT_TOKEN="$3" CERTBOT_VALIDATION="$4" CERTBOT_REMAINING_CHALLENGES=0
export CERTBOT_ALL_DOMAINS=${names.map((name) => name.replace('*.', '')).join(',')}
output="$0.$3.output"
case "$1" in
deploy_challenge)
  ${inSubshell(auth)} > "$output"
  ;;
clean_challenge)
  export CERTBOT_AUTH_OUTPUT="$(cat "$output")"
  rm -f "$output"
  ${inSubshell(cleanup)}
  ;;
esac
`;
  return new GeneratedFile('hooks/certbot-manual.sh', text, 0o700);
}
