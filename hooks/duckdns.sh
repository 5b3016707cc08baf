#!/bin/sh
# Answers dns-01 through DuckDNS, with curl. With config.yaml, `dns: { provider: duckdns }` does so without a hook.
#
#   DUCKDNS_TOKEN       the token shown at www.duckdns.org
#   DUCKDNS_TOKEN_FILE  or a file that holds it
#   DUCKDNS_SUBDOMAIN   for names outside duckdns.org: the subdomain that their _acme-challenge CNAME leads to
#   DUCKDNS_WAIT        seconds to wait for the record to spread. By default 30 under a shell config, where waiting is
#                       the hook's job, and otherwise 0
#   DUCKDNS_URL         in place of https://www.duckdns.org/update

# Tracing would print the token.
set +x
set -eu

fail() {
  printf 'duckdns.sh: %s\n' "$*" >&2
  exit 1
}

read_token() {
  # Unset first, so that a variable of that name which the caller exported does not carry the token to children.
  unset token
  token=${DUCKDNS_TOKEN:-}
  if [ -z "$token" ] && [ -n "${DUCKDNS_TOKEN_FILE:-}" ]; then
    # The path stays out of the message, in case it is the token in the wrong variable.
    [ -r "$DUCKDNS_TOKEN_FILE" ] || fail 'cannot read the file that DUCKDNS_TOKEN_FILE names.'
    token=$(tr -d '[:space:]' <"$DUCKDNS_TOKEN_FILE")
  fi
  case $token in
    '') fail 'no token. Export DUCKDNS_TOKEN or DUCKDNS_TOKEN_FILE.' ;;
    *[!A-Za-z0-9_-]*) fail 'the token holds characters that no DuckDNS token has. Copy it again from www.duckdns.org.' ;;
  esac
}

# DuckDNS knows only the label in front of .duckdns.org, and serves its TXT value for every name below it.
subdomain_of() {
  name=$(printf '%s' "${1%.}" | tr '[:upper:]' '[:lower:]')
  case $name in
    *.duckdns.org) ;;
    *) name=${DUCKDNS_SUBDOMAIN:-} ;;
  esac
  name=${name%.duckdns.org}
  name=${name##*.}
  case $name in
    '' | *[!a-z0-9-]*)
      fail "$1 is not under duckdns.org. Make _acme-challenge.$1 a CNAME for" \
        '_acme-challenge.YOUR-SUBDOMAIN.duckdns.org, and export DUCKDNS_SUBDOMAIN=YOUR-SUBDOMAIN.'
      ;;
  esac
  printf '%s' "$name"
}

# Takes the subdomain and what follows "txt=". That parameter is always sent: without it, DuckDNS would change or
# erase the subdomain's IP address.
update() {
  for delay in 0 2 10; do
    [ "$delay" = 0 ] || sleep "$delay"
    # Any user can read a process's arguments, so the URL goes from a shell built-in to curl's stdin.
    # --disable skips a .curlrc, which could turn on verbose output.
    reply=$(printf 'url = "%s?domains=%s&token=%s&txt=%s"\n' \
      "${DUCKDNS_URL:-https://www.duckdns.org/update}" "$1" "$token" "$2" |
      curl --disable --silent --show-error --fail --globoff --max-time 30 --config -) || continue
    case $reply in
      OK) return ;;
      KO)
        fail "DuckDNS answered KO, so the token is wrong or $1.duckdns.org belongs to another account." \
          'Check both at www.duckdns.org.'
        ;;
    esac
  done
  # The reply stays out of the message: an error page may quote the URL.
  fail "cannot change the TXT record of $1.duckdns.org: DuckDNS answered neither OK nor KO. Try again later."
}

event=${1:-}
case $event in
  deploy_challenge | clean_challenge) shift ;;
  *) exit 0 ;;
esac
[ "${CHALLENGETYPE:-dns-01}" = dns-01 ] || exit 0
read_token

# With HOOK_CHAIN=yes, one call brings the domain, token and value of each challenge in turn.
while [ $# -ge 3 ]; do
  subdomain=$(subdomain_of "$1")
  if [ "$event" = clean_challenge ]; then
    update "$subdomain" '&clear=true'
  else
    case $3 in
      '' | *[!A-Za-z0-9_-]*) fail "the value for $1 is not one of dns-01. Set the challenge type to dns-01." ;;
    esac
    update "$subdomain" "$3"
  fi
  shift 3
done

case ${CONFIG:-} in
  '' | *.yaml | *.yml) seconds=${DUCKDNS_WAIT:-0} ;;
  *) seconds=${DUCKDNS_WAIT:-30} ;;
esac
if [ "$event" = deploy_challenge ] && [ "$seconds" != 0 ]; then
  sleep "$seconds"
fi
