#!/bin/sh
# When a certificate has been renewed, reloads the systemd units that use it, or restarts those that cannot reload.
#
#   RESTART_SERVICES  the units, separated by spaces or commas, such as "nginx postfix"

# -f: a pattern such as "worker@*" is for systemctl to expand, not for the shell.
set -euf

[ "${1:-}" = deploy_cert ] || exit 0

units=$(printf '%s' "${RESTART_SERVICES:-}" | tr ',' ' ')
if [ -z "$units" ]; then
  echo 'restart-services.sh: no units are named. Export, for instance, RESTART_SERVICES="nginx postfix".' >&2
  exit 1
fi

# One broken unit must not leave the others with the old certificate.
status=0
for unit in $units; do
  if ! systemctl reload-or-restart -- "$unit"; then
    echo "restart-services.sh: $unit did not take the new certificate for ${2:-}. See: journalctl -u $unit" >&2
    status=1
  fi
done
exit "$status"
