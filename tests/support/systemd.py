"""A live systemd with our units, in namespaces of its own. Nothing of the host's services, users or network changes."""

import os
import shutil
import subprocess
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from tests.support.processes import namespaces_allowed, require, wait_until

PROJECT = Path(__file__).parents[2]
NAMESPACES = ("--pid", "--mount", "--net", "--ipc", "--uts", "--cgroup")


class Systemd:
    def __init__(self, pid):
        self._enter = ["nsenter", f"--target={pid}", *NAMESPACES, "--root", "--wd"]
        self.root = Path(f"/proc/{pid}/root")
        self.in_network = ["nsenter", f"--target={pid}", "--net"]  # to put before one of the host's commands

    def run(self, *arguments):
        environment = {"PATH": "/opt/fh/bin:/usr/bin:/usr/sbin"}
        return subprocess.run([*self._enter, *arguments], env=environment, capture_output=True, text=True, timeout=90)

    def succeeds(self, *arguments):
        return self.run("systemctl", *arguments).returncode == 0

    def show(self, unit, fact):
        return self.run("systemctl", "show", "--value", f"--property={fact}", unit).stdout.strip()

    def write(self, path, text):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(text)

    def log(self, unit):
        path = self.root / "var/log" / unit
        return path.read_text() if path.exists() else ""


@contextmanager
def booted(folder):
    require(shutil.which("systemctl"), "systemd is not installed")
    hierarchies = [Path(mount.mountpoint) for mount in psutil.disk_partitions(all=True) if mount.fstype == "cgroup2"]
    is_allowed = os.geteuid() == 0 and hierarchies and os.access(hierarchies[0], os.W_OK) and namespaces_allowed("-m")
    if not is_allowed:
        pytest.skip("a private systemd needs root, namespaces and a writable cgroup2")
    own = Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    cgroup = hierarchies[0] / own / f"fh-test-{os.getpid()}"
    python = f"python{sysconfig.get_python_version()}"
    boot = [
        Path(__file__).with_name("boot.sh"),
        folder,
        PROJECT,
        sys.base_prefix,
        sysconfig.get_path("purelib"),
        python,
    ]
    join = ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', cgroup]
    cgroup.mkdir()
    try:
        with subprocess.Popen([*join, "unshare", *NAMESPACES, "--kill-child", "sh", *boot]) as outer:
            try:
                yield _await_boot(outer)
            finally:
                outer.kill()
    finally:
        wait_until(lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
        for path, _, _ in os.walk(cgroup, topdown=False):
            Path(path).rmdir()


def _await_boot(outer):
    def find_init():
        assert outer.poll() is None, "systemd did not boot"
        return [child for child in psutil.Process(outer.pid).children() if child.name() == "systemd"]

    systemd = Systemd(wait_until(find_init)[0].pid)
    wait_until(lambda: systemd.succeeds("is-active", "default.target"))
    return systemd
