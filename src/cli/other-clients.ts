// The words of certbot and acme.sh that people's fingers bring along, and what to type here.

const setting = (text: string): string => `write "${text}" in config.yaml`;

const EQUIVALENTS: [words: string, advice: string][] = [
  [
    'certonly run --issue',
    'run "sudo acme init --domain NAMES --accept-terms --now", or once you have a config "acme add NAME..." and "acme renew"',
  ],
  ['--renew --renew-all', 'run "acme renew"'],
  ['certificates --list --info', 'run "acme status"'],
  ['delete --remove', 'run "acme remove ALIAS"'],
  ['--register-account', 'run "acme register --accept-terms"'],
  ['show_account update_account unregister --update-account --deactivate-account', 'see "acme account --help"'],
  ['--install-cronjob', 'run "acme init --cron"'],
  [
    'install --install-cert --installcert --deploy --key-file --cert-file --ca-file --fullchain-file --key-path --fullchain-path',
    'list the copies under "install" in config.yaml; see "acme deploy --help"',
  ],
  ['--webroot --webroot-path -w', 'use --wellknown WEBROOT/.well-known/acme-challenge'],
  ['--standalone', 'use --listen :80'],
  ['--http-01-port --httpport --tlsport', 'use --listen :PORT'],
  ['--preferred-challenges', 'use --challenge TYPE'],
  ['--dns --dnssleep', 'use --challenge dns-01, and set dns.provider in config.yaml'],
  ['--manual --manual-auth-hook --manual-cleanup-hook', 'use --hook FILE'],
  ['--token --duckdns-token', 'use DUCKDNS_TOKEN or duckdns.token_file, since every user can see a flag'],
  ['--domains', 'use --domain NAMES'],
  ['--email -m --accountemail', 'use --contact ADDRESS'],
  ['--agree-tos', 'use --accept-terms'],
  ['--server', 'use --ca URL'],
  ['--staging --test-cert --test', 'use "acme renew --dry-run", or --ca letsencrypt-test'],
  ['--cert-name', 'use --alias NAME for a new certificate, and --only NAME to pick one'],
  ['--cert-path', 'give the alias or the file itself: "acme revoke FILE"'],
  ['--csr --sign-csr', 'run "acme sign FILE"'],
  ['--force-renewal --renew-by-default', 'use --force'],
  ['--key-type --elliptic-curve --keylength --ecc', 'use --algo rsa, prime256v1 or secp384r1'],
  ['--preferred-profile --required-profile --cert-profile', 'use --acme-profile NAME'],
  ['--must-staple --ocsp-must-staple', 'use --ocsp'],
  ['--config-dir --home --config-home', 'use --config FILE'],
  ['--debug', 'use --verbose'],
  ['--rsa-key-size', setting('key_size: BITS')],
  ['--reuse-key', setting('key_renew: false')],
  ['--deploy-hook --renew-hook --reloadcmd', setting('reload: COMMAND')],
  ['--pre-hook', setting('before_order: COMMAND')],
  ['--post-hook', setting('after_order: COMMAND')],
  ['--eab-kid --eab-hmac-key', 'set eab_kid and eab_hmac_key in config.yaml'],
  ['--allow-subset-of-names', setting('skip_failing_names: true')],
  [
    '--non-interactive --noninteractive --keep-until-expiring --expand --no-eff-email --register-unsafely-without-email',
    'leave it out',
  ],
];

/** Advice on each of another client's words in a command line, or nothing if it has none. */
export function translate(words: readonly string[]): string | undefined {
  // One command does all that certbot does with these, so advice on the other flags would only distract.
  const server = words.find((word) => word === '--nginx' || word === '--apache');
  if (server) return `For ${server}, run "sudo acme init ${server} --accept-terms --now".`;
  const advice = new Map<string, string>();
  for (const [index, word] of words.entries()) {
    // Only the first word can be a command; further on, "run" or "install" is some flag's value.
    if (index > 0 && !word.startsWith('-')) continue;
    const flag = word.replace(/=.*/s, '');
    const known = flag.startsWith('--dns-') ? '--dns' : flag;
    const [, equivalent] = EQUIVALENTS.find(([spellings]) => spellings.split(' ').includes(known)) ?? [];
    if (equivalent && !advice.has(equivalent)) advice.set(equivalent, `For ${flag}, ${equivalent}.`);
  }
  return [...advice.values()].join(' ') || undefined;
}
