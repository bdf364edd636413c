"""Reloading. `request` signals the supervisor, which answers in the instance's segment once the outcome is known."""

import os
import signal
import time

import msgspec

from fh.config.loader import Config
from fh.errors import ConfigError, Error, NotRunning
from fh.process.instance import pid_namespace
from fh.reader.instances import attach_lightly, open_instance
from fh.units import printable
from ringbuf.table import Table

POLL_SECONDS = 0.01


def request(name: str, timeout: float) -> None:
    """Returns once the config file is in force. The kernel lets only the instance's own user, and root, signal it."""
    attach_lightly(name).close()  # for its errors
    with open_instance(name) as instance:
        if "reload" not in instance.layout.regions:
            raise Error(f"{name} has no config to reload: it is a replay, or an older release that takes only SIGHUP")
        if instance.layout.facts["pid_namespace"] != pid_namespace():
            raise Error(f"{name} runs in another PID namespace: reload it from there")
        answers, asked_at = Table(instance, "reload"), time.monotonic_ns()
        try:
            os.kill(int(instance.header["pid"][0]), signal.SIGHUP)
        except PermissionError:
            raise Error(f"only the user who runs {name}, or root, may reload it") from None
        while (answer := answers.read(0)) is None or answer["began_at"] < asked_at:
            if not instance.has_writer:
                raise NotRunning(f"{name} stopped before it had reloaded")
            if time.monotonic_ns() - asked_at > timeout * 1e9:
                raise Error(f"{name} has not finished reloading after {timeout:g} s, and may still: see its log")
            time.sleep(POLL_SECONDS)
    if answer["status"]:
        raise (ConfigError if answer["status"] == os.EX_CONFIG else Error)(printable(answer["error"]))


def check_reloadable(old: Config, new: Config) -> None:
    if (old.name, set(old.feeds)) != (new.name, set(new.feeds)):
        raise ConfigError("a change of name, or of which feeds there are, needs a restart")
    for name, settings in old.feeds.items():
        before, after = msgspec.structs.asdict(settings), msgspec.structs.asdict(new.feeds[name])
        for key in before | after:
            if key != "symbols" and before.get(key) != after.get(key):
                raise ConfigError(f"feeds.{name}.{key}: only symbols can change without a restart")
