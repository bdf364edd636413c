"""What a new config would do to each feed, and whether this host can do it."""

import os
from enum import Enum
from typing import NamedTuple

from fh.config.accounts import ledger_bytes
from fh.config.loader import Config
from fh.config.settings import FeedSettings
from fh.errors import ConfigError
from ringbuf import files


class Action(Enum):
    """Each with the words for what would be done, and for what was."""

    ADD = "would be added", "added"
    REMOVE = "would be removed", "removed"
    RESTART = "would restart", "restarted"
    UPDATE = "would change without a restart", "changed without a restart"


class Change(NamedTuple):
    action: Action
    keys: tuple[str, ...] = ()  # never their values, which may be secrets

    @property
    def may_change_login(self) -> bool:
        """Whether any key is the vendor's own."""
        return not set(self.keys) <= set(FeedSettings.__struct_fields__)

    def describe(self, feed: str, *, is_done: bool) -> str:
        return f"{feed}: {self.action.value[is_done]}" + (f" ({', '.join(self.keys)})" if self.keys else "")


def compare(old: Config, new: Config) -> dict[str, Change]:
    """By feed. Those that stay as they are have none."""
    if new.name != old.name:
        raise ConfigError(f"name: it is {new.name}, and a running instance cannot change its name from {old.name}")
    changes = {name: Change(Action.REMOVE) for name in old.feeds if name not in new.feeds}
    for name, after in new.feeds.items():
        if (before := old.feeds.get(name)) is None:
            changes[name] = Change(Action.ADD)
        elif before.source != after.source:
            changes[name] = Change(Action.RESTART, ("source",))
        elif keys := _changed_keys(before, after):
            is_light = set(keys) <= after.keys_taken_while_running and not _needs_segment(before, after)
            changes[name] = Change(Action.UPDATE if is_light else Action.RESTART, keys)
    return changes


def check_host(old: Config, new: Config) -> None:
    """Find before any feed is stopped what would keep it from starting again.

    The room of the segments that are given up does not count, as readers may hold on to their pages.
    """
    free = files.free_bytes()
    for name, after in new.feeds.items():
        before = old.feeds.get(name)
        if after.cpu is not None and after.cpu >= os.sysconf("SC_NPROCESSORS_CONF"):
            raise ConfigError(f"feeds.{name}.cpu: {after.cpu} is not available; this host has {os.cpu_count()}")
        if (size := _new_bytes(before, after)) > free:
            raise ConfigError(
                f"feeds.{name}: its new segment needs {-(-size >> 20)} MiB, and {files.DIRECTORY} has room for "
                f"{free >> 20}: enlarge that, or lower the max_ keys, depth or the rings"
            )
        free -= size


def _changed_keys(before: FeedSettings, after: FeedSettings) -> tuple[str, ...]:
    """Neither one that only spells out its default, nor one whose default has moved with another key."""
    old, new = before.in_effect(), after.in_effect()
    return tuple(key for key in new if old[key] != new[key] and getattr(before, key) != getattr(after, key))


def _new_bytes(before: FeedSettings | None, after: FeedSettings) -> int:
    books = after.layout().size if before is None or _needs_segment(before, after) else 0
    is_same_group = getattr(before, "accounts_group", None) == getattr(after, "accounts_group", None)
    keeps_ledger = before is not None and ledger_bytes(before) and is_same_group
    return books + (0 if keeps_ledger else ledger_bytes(after))


def _needs_segment(before: FeedSettings, after: FeedSettings) -> bool:
    return before.layout().description != after.layout().description
