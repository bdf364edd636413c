#!/bin/sh
# Becomes systemd, on a root in memory that holds only our units. Run by systemd.py as PID 1 of new namespaces.
set -eu
root=$1 project=$2 python_home=$3 packages=$4 python=$5
[ $$ = 1 ]
umask 022
mount -t tmpfs -o mode=755 root "$root"
cd "$root"

share() { mkdir -p "$2" && mount --bind -o ro "$1" "$2"; }
share /usr usr
for folder in bin sbin lib lib64; do ln -s usr/$folder $folder; done
# Under /opt, since the units cannot see into /home, /root or /tmp.
share "$project" opt/project
share "$python_home" opt/python
share "$packages" opt/packages
mkdir -p opt/fh/bin etc/fh etc/systemd/system/service.d proc sys dev run tmp var/lib var/log var/tmp host
cat > opt/fh/bin/fh <<SCRIPT
#!/bin/sh
export PYTHONHOME=/opt/python LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH=/opt/project:/opt/packages
exec /opt/python/bin/$python -m fh "\$@"
SCRIPT
chmod +x opt/fh/bin/fh

cp /etc/os-release /etc/ld.so.cache etc/
tr -d - < /proc/sys/kernel/random/uuid > etc/machine-id
systemd-sysusers --root="$root" - < "$project/systemd/fh.sysusers"
cp "$project"/systemd/*.service etc/systemd/system/
for target in default sysinit basic shutdown; do
    printf '[Unit]\nDefaultDependencies=no\n' > etc/systemd/system/$target.target
done
printf '[Service]\nStandardOutput=append:/var/log/%%N\nRestartSec=0.2\n' > etc/systemd/system/service.d/test.conf

mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup sys/fs/cgroup
mount -t tmpfs -o mode=755 dev dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev/
mkdir dev/shm dev/pts
mount -t tmpfs shm dev/shm
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx

pivot_root . host
cd /
umount --lazy /host
mount --make-rshared /  # credentials reach a unit by mount propagation
exec env -i container=test SYSTEMD_UNIT_PATH=/etc/systemd/system SYSTEMD_GENERATOR_PATH=/none \
    /usr/bin/setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio,-syslog,-audit_control \
    /usr/lib/systemd/systemd
