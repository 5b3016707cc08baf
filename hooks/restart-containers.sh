#!/bin/sh
# When a certificate has been renewed, restarts or signals the containers that use it, through the socket of Docker or
# Podman. It needs curl and no docker command, so it runs inside a container too.
#
#   RESTART_CONTAINERS  the containers, separated by spaces or commas. NAME is restarted, and NAME:SIGNAL is sent that
#                       signal, as in "homeassistant web:HUP"
#   DOCKER_HOST         the socket, if it is not unix:///var/run/docker.sock

set -euf

[ "${1:-}" = deploy_cert ] || exit 0

complain() {
  printf 'restart-containers.sh: %s\n' "$*" >&2
}

containers=$(printf '%s' "${RESTART_CONTAINERS:-}" | tr ',' ' ')
case $containers in *[![:space:]]*) ;; *)
  complain 'no containers are named. Export, for instance, RESTART_CONTAINERS="homeassistant web:HUP".'
  exit 1
  ;;
esac

host=${DOCKER_HOST:-unix:///var/run/docker.sock}
socket=${host#unix://}
if [ "$socket" = "$host" ]; then
  complain 'DOCKER_HOST must name a socket, as unix:///var/run/docker.sock does.'
  exit 1
elif [ ! -S "$socket" ]; then
  complain "there is no socket at $socket. Mount the engine's socket there, or set DOCKER_HOST."
  exit 1
elif [ ! -w "$socket" ]; then
  complain "user $(id -u) may not use $socket. Run as root, or as a member of the socket's group."
  exit 1
fi

# request METHOD PATH STATUS: succeeds if the engine answers with that status. Leaves its answer, or curl's, in $reply.
# The path has no API version, since engines refuse one that is too old as well as one that is too new.
request() {
  reply=$(curl -q --silent --show-error --noproxy '*' --max-time 300 --unix-socket "$socket" --request "$1" \
    --write-out ' (HTTP %{http_code})' "http://localhost/containers/$2" 2>&1) || return 1
  case $reply in *"(HTTP $3)") ;; *) return 1 ;; esac
}

# Succeeds if $reply describes a container, and has this field with this value.
has() {
  printf '%s' "$reply" | tr -d ' \n' | grep -qF "\"$1\":$2"
}

# refresh NAME[:SIGNAL]: if it fails, $reply says why.
refresh() {
  name=${1%%:*}
  reply='write it as NAME or NAME:SIGNAL'
  printf '%s' "$1" | grep -Eqx '[[:alnum:]][[:alnum:]_.-]*(:[[:alnum:]]+)?' || return 1

  request GET "$name/json" 200 || return 1
  # If no container is called "db", the engine takes one whose id begins with those letters.
  if ! has Name "\"/$name\"" && ! has Name "\"$name\""; then
    reply='no container has that name'
    return 1
  fi

  if [ "$name" = "$1" ]; then
    request POST "$name/restart" 204 || return 1
  else
    # Docker takes any signal for a stop by hand, however harmless it is.
    if has Name '"unless-stopped"'; then
      complain "after a signal, Docker does not start $name at the next boot. Give it the restart policy \"always\"."
    fi
    request POST "$name/kill?signal=${1#*:}" 204 || return 1
  fi

  # The engine reports success even if the container then ends at once.
  request GET "$name/json" 200 || return 1
  if ! has Running true || has Restarting true; then
    reply='it has stopped. See its log'
    return 1
  fi
}

# One broken container must not leave the others with the old certificate.
status=0
for container in $containers; do
  if ! refresh "$container"; then
    complain "$container did not take the new certificate for ${2:-}: $(printf '%s' "$reply" | tr -d '\n' | head -c 400)"
    status=1
  fi
done
exit "$status"
