import { randomBytes } from 'node:crypto';
import type { DnsServer } from './dns-server.ts';
import { startService } from './servers.ts';
import { workspace } from './workspace.ts';

/** Our own imitation, with the habits of acme.sh that a caller must mind. */
export const ACME_SH = `#!/usr/bin/env sh
DEFAULT_USER_AGENT=imitation
_err() { echo "$1" >&2; return 1; }
_debug() { [ -z "$DEBUG" ] || echo "$*" >&2; [ -z "$LOG_FILE" ] || echo "$*" >>"$LOG_FILE"; }
store() {
  [ -n "$1" ] || { echo "nowhere to save $2=$3" >&2; return; }
  rest=$(grep -v "^$2=" "$1")
  printf "%s\\n%s='%s'\\n" "$rest" "$2" "$3" >"$1"
}
load() (eval "$(grep "^$2=" "$1")"; eval "printf %s \\"\\$$2\\"")
_saveaccountconf() { store "$ACCOUNT_CONF_PATH" "$1" "$2"; }
_saveaccountconf_mutable() { _saveaccountconf "SAVED_$1" "$2"; }
_readaccountconf_mutable() { load "$ACCOUNT_CONF_PATH" "SAVED_$1"; }
_savedomainconf() { store "$DOMAIN_CONF" "$1" "$2"; }
_savedeployconf() { _savedomainconf "SAVED_$1" "$2"; }
_getdeployconf() { eval "[ -n \\"\\$$1\\" ] || $1=\\$(load \\"\\$DOMAIN_CONF\\" SAVED_$1)"; }
_get() { curl --silent --fail --dump-header $HTTP_HEADER --user-agent "$USER_AGENT" "$1"; }
if [ -n "$1" ]; then "$@"; else echo 'Usage: acme.sh COMMAND'; exit 2; fi
`;

/** Remembers each record's id in the domain's file, and finds it there as a variable. */
const scriptFor = (api: string, url: string) => `#!/usr/bin/env sh
${api}_info='An imitation
Options:
 FAKE_User Account name
 FAKE_Token API token
 FAKE_Zone Zone. Optional.
'
${api}_add() {
  FAKE_Token="\${FAKE_Token:-$(_readaccountconf_mutable FAKE_Token)}"
  _debug token "$FAKE_Token"
  [ -n "$FAKE_User" ] || { _err 'no account'; return 1; }
  _saveaccountconf_mutable FAKE_Token "$FAKE_Token"
  id=$(_get "${url}/add?token=$FAKE_Token&name=$1&value=$2") || { _err "invalid domain, using $FAKE_Token"; return 1; }
  _savedomainconf "ID_$(echo "$2" | tr - _)" "$id"
}
${api}_rm() {
  eval "id=\\$ID_$(echo "$2" | tr - _)"
  _get "${url}/remove?token=$FAKE_Token&id=$id"
}
`;

/** An installed imitation, and the service that its scripts talk to. With `single`, that holds one value in all. */
export async function startAcmeSh(dns: DnsServer, { api = 'dns_fake', single = false } = {}) {
  const token = randomBytes(8).toString('hex');
  const records: [name: string, value: string][] = [];
  const service = await startService(({ path, query, headers }) => {
    if (query.get('token') !== token || headers['user-agent'] !== 'imitation') return { status: 403 };
    if (path === '/remove') {
      const record = records[Number.parseInt(query.get('id') ?? '', 10)];
      if (record) dns.removeTxt(...record);
      return { status: record ? 200 : 404 };
    }
    if (single) for (const record of records) dns.removeTxt(...record);
    const record: [string, string] = [query.get('name') ?? '', query.get('value') ?? ''];
    dns.addTxt(...record);
    return { body: String(records.push(record) - 1) };
  });
  const installation = installAcmeSh({ [api]: scriptFor(api, service.url) });
  return { ...service, token, installation, envFile: `FAKE_User='me'\nFAKE_Token='${token}'\n` };
}

export function installAcmeSh(scripts: Record<string, string>) {
  const files = Object.entries(scripts).map(([api, text]) => [`dnsapi/${api}.sh`, text]);
  return workspace({ 'acme.sh': ACME_SH, 'account.conf': "SAVED_FAKE_Token='theirs'\n", ...Object.fromEntries(files) });
}
