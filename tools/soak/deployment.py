"""The processes under test: an origin, its recorder and relays, a NATS server and a far host."""

import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

import fh
from fh.config import loader
from fh.sim.nats import NatsServer
from fh.sim.vendors import demo_config
from ringbuf import files
from tests.support.forks import Forked
from tests.support.processes import is_running, wait_until
from tests.support.relay import far_table
from tools.soak.tally import DIARY, Tally

ACCOUNT_FEED, ACCOUNT = "cme", "SIM1"
ACCOUNTS_KEY = f'accounts = ["{ACCOUNT}"]\n'
RINGS = {"event_ring": 4096, "update_ring": 2048}  # which a flood laps in a few seconds
PATIENCE = 60
# How a command fails when it starts while the origin is down. systemd tries again, and so do we.
TOO_EARLY = re.compile(r"is not running|is making a feed's segment again|there are no accounts")
CRASH = re.compile(r"Traceback|restarting \S+: (?!Killed|it was frozen|to start afresh)")


def origin_config(name: str) -> str:
    table = f"[feeds.{ACCOUNT_FEED}]\n"
    config = demo_config(name).replace(table, f"{table}{ACCOUNTS_KEY}audit_interval = 10\n")
    for key, length in RINGS.items():
        config = re.sub(rf"{key} = .*", f"{key} = {length}", config)
    return config


class Service:
    """An `fh` command that systemd would keep running."""

    def __init__(self, log: Path, *arguments: object) -> None:
        self.log, self._arguments = log, arguments
        self.start()

    def start(self) -> None:
        self.process = Forked(self._arguments, os.devnull, self.log)

    def kill(self) -> None:
        """With its workers, for whose end systemd would wait."""
        workers = psutil.Process(self.process.pid).children()
        self.process.kill()
        self.process.wait(PATIENCE)
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.kill()
        wait_until(lambda: not any(is_running(worker.pid) for worker in workers))

    def stop(self) -> int:
        self.process.terminate()
        return self.process.wait(PATIENCE)


class Deployment:
    def __init__(self, config: Path, tally: Tally, resources: ExitStack) -> None:
        self.config, self.tape, self._tally = config, config.with_name("tape"), tally
        self._resources, self.services = resources, dict[str, Service]()
        name = loader.load(config).name
        self._prefixes = f"fh.{name}.", f"fh.{name}-far."
        resources.callback(self._remove_segments)
        server = resources.enter_context(NatsServer(config.parent, "max_payload: 131072, max_pending: 1048576"))
        self._start("origin", "run", config)
        self.origin = resources.enter_context(fh.attach(name, timeout=PATIENCE))
        self._start("relay", "relay", name, "--server", server.url)
        self._start("accounts relay", "relay", name, "--server", server.url, "--accounts-only")
        self._start("recorder", "record", name, self.tape, "--accounts", "--rotate-seconds", 45)
        tables = "".join(
            far_table(feed, f"{name}.{feed}", [server.url], ACCOUNTS_KEY if feed == ACCOUNT_FEED else "")
            for feed in self.origin
        )
        (far_config := config.with_name("far.toml")).write_text(f'name = "{name}-far"\n{tables}')
        self._start("far", "run", far_config)
        self.hosts = {"origin": self.origin, "far": resources.enter_context(fh.attach(f"{name}-far", timeout=PATIENCE))}
        self.units: dict[str, Service | NatsServer] = {**self.services, "server": server}

    def processes(self) -> dict[str, psutil.Process]:
        """Those that are running: each unit by its role, and each worker as in "origin nasdaq/receiver"."""
        found = {}
        for role, unit in self.units.items():
            with suppress(psutil.NoSuchProcess):
                found[role] = psutil.Process(unit.process.pid)
                for worker in found[role].children() if role in self.hosts else ():
                    with suppress(psutil.NoSuchProcess, IndexError):  # it is dying, or has yet to say what it is
                        _instance, job = worker.cmdline()[-1].partition("/")[::2]
                        if job:
                            found[f"{role} {job}"] = worker
        return found

    def revive(self, role: str) -> None:
        """Start a unit again if it has stopped by itself."""
        unit = self.units[role]
        if (status := unit.process.poll()) is not None:
            log = unit.log.read_text() if isinstance(unit, Service) else unit.log
            words = log.strip().rpartition("\n")[2]
            where = f"the {role} ended with {status}: {words}"
            self._tally.check("exits", status > 0 and bool(TOO_EARLY.search(words)), where)
            unit.start()

    def stop(self) -> None:
        for role, service in reversed(self.services.items()):
            status = service.stop()
            self._tally.check("clean stops", status == 0, f"the {role} ended with {status}")
        self._tally.check("clean stops", not (left := self._segments()), f"{left} are left in /dev/shm")

    def check_logs(self) -> None:
        for log in sorted(self.config.parent.glob("*.log")):
            crashes = [line for line in log.read_text().splitlines() if CRASH.search(line)]
            if log.name != DIARY:
                self._tally.check("logs with no crash", not crashes, f"{log.name} has {len(crashes)}: {crashes[:3]}")

    def _segments(self) -> list[str]:
        return [name for name in files.names("fh.") if f"{name}.".startswith(self._prefixes)]

    def _remove_segments(self) -> None:
        """A run that is interrupted may have just killed a supervisor."""
        for name in self._segments():
            files.unlink(name)

    def _start(self, role: str, *arguments: object) -> None:
        self.services[role] = Service(self.config.with_name(f"{role.replace(' ', '-')}.log"), *arguments)
        self._resources.callback(self.services[role].stop)
