#!/bin/sh
# Becomes systemd, on a root that shows this machine's /usr, /etc and /var and keeps every change in memory.
# machine.ts runs it as process 1 of new namespaces.
set -eu
scratch=$1 shared=$2 release=$3 node=$4
[ $$ = 1 ]

mount -t tmpfs tmpfs "$scratch"
cd "$scratch"
mkdir root
mount -t tmpfs -o mode=755 tmpfs root
for name in usr etc var; do
  mkdir "root/$name" "changed-$name" "work-$name"
  mount -t overlay -o "lowerdir=/$name,upperdir=$PWD/changed-$name,workdir=$PWD/work-$name" overlay "root/$name"
done

cd root
for name in bin sbin lib lib64; do ln -s "usr/$name" "$name"; done
mkdir dev mnt old opt proc release root run sys
mkdir -m 1777 tmp
touch opt/node
mount --bind "$shared" mnt
mount --bind -o ro "$release" release
mount --bind -o ro "$node" opt/node

# The kernel is shared, so its settings are read-only here and there are no real devices.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
for name in null zero random urandom tty; do
  touch "dev/$name"
  mount --bind "/dev/$name" "dev/$name"
done

# None of this machine's services start, only the journal.
rm -rf etc/systemd/system/* usr/lib/systemd/system/*.wants usr/lib/systemd/system-generators var/log/journal
rm -rf etc/systemd/system-generators usr/local/lib/systemd var/lib/systemd/timers
mkdir etc/systemd/system/sysinit.target.wants
ln -s /usr/lib/systemd/system/systemd-journald.service etc/systemd/system/sysinit.target.wants/
# Debian's container images tell dpkg to leave out manuals, and packages to start nothing.
rm -f etc/dpkg/dpkg.cfg.d/* usr/sbin/policy-rc.d
# Otherwise every install rebuilds the index of all manuals.
rm -f var/lib/man-db/auto-update
rm -rf etc/acme usr/bin/node usr/local/bin/node
echo '127.0.0.1 localhost' >etc/hosts
ip link set lo up

pivot_root . old
umount --lazy /old
exec env -i container=test /usr/bin/setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-mknod \
  /usr/lib/systemd/systemd --unit=basic.target --log-target=journal
