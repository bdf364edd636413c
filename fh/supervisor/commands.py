"""An operator's requests. Each is a generator that yields while it waits, so that the supervisor keeps turning."""

import logging
from collections.abc import Callable, Generator
from pathlib import Path
from typing import TypeVar

from fh.config import loader
from fh.config.loader import Config
from fh.enums import Reason
from fh.errors import ConfigError, Error
from fh.process.messages import Resync
from fh.supervisor.changes import Action, Change, check_host, compare
from fh.supervisor.child import Failure
from fh.supervisor.control import Answer, Request
from fh.supervisor.feed import FeedProcesses
from fh.supervisor.release import check_release

log = logging.getLogger(__name__)

T = TypeVar("T")
Steps = Generator[None, None, T]
REFUSED = "reload refused, and the old config keeps running"


class Commands:
    """It changes `feeds`, which are all that have processes or a segment. `config` is the one in force."""

    def __init__(self, path: Path, config: Config, feeds: dict[str, FeedProcesses]) -> None:
        self._path = path
        self._feeds = feeds
        self.config = config

    def carry_out(self, request: Request) -> Steps[Answer]:
        try:
            if request.action != "resync":
                check_release()  # before any feed is stopped that could not start again
            if request.action in ("reload", "dry-run"):
                return (yield from self._reload(is_dry=request.action == "dry-run"))
            if request.feed not in self._feeds:
                raise Error(f"{self.config.name} has no feed {request.feed}: it has {', '.join(self._feeds)}")
            if request.action == "restart":
                return (yield from self._restart(request.feed))
            return (yield from self._resync(self._feeds[request.feed], request.symbol))
        except Error as error:
            if request.action != "dry-run":
                log.error("%s", error)
            return Answer(error=str(error), is_config_wrong=isinstance(error, ConfigError))

    def _reload(self, *, is_dry: bool) -> Steps[Answer]:
        refused = "a reload would be refused" if is_dry else REFUSED
        try:
            if self._path.exists() and not self._path.is_file():  # opening a pipe would stop the supervisor
                raise ConfigError(f"{self._path} is not a regular file, so it cannot be read again")
            config = loader.load(self._path)
            changes = compare(self.config, config)
            check_host(self.config, config)
        except ConfigError as error:
            raise ConfigError(f"{refused}: {error}") from None
        except Exception as error:  # whatever a file holds, it must not end the feeds that are trading
            raise Error(f"{refused}: {self._path} could not be checked ({type(error).__name__})") from None
        lines = [change.describe(name, is_done=not is_dry) for name, change in changes.items()] or ["no feed differs"]
        if not is_dry:
            for warning in config.warnings:
                log.warning("%s", warning)
            yield from self._take_or_go_back(config, changes)
            log.info("reloaded %s: %s", self._path, "; ".join(lines))
        return Answer(lines, list(config.warnings))

    def _take_or_go_back(self, config: Config, changes: dict[str, Change]) -> Steps[None]:
        """Symbols change last, as a dropped book may not be had back. A feed that was failing may go on failing."""
        updates = {name: change for name, change in changes.items() if change.action is Action.UPDATE}
        others = {name: change for name, change in changes.items() if name not in updates}
        were_failing = {name for name, feed in self._feeds.items() if feed.failure}
        failures = yield from self._apply(config, others)
        if new_failures := {name: failure for name, failure in failures.items() if name not in were_failing}:
            undoing = {name: change for name, change in compare(config, self.config).items() if name in others}
            lasting = yield from self._apply(self.config, undoing)
            kind = ConfigError if any(failure.is_of_config for failure in new_failures.values()) else Error
            aftermath = f"; and now, with the old one, {_describe(lasting)}" if lasting else ""
            raise kind(f"{REFUSED}: {_describe(new_failures)}{aftermath}")
        self.config = config
        for name in updates:
            self._feeds[name].reconfigure(config.feeds[name])
        late = yield from _settle([self._feeds[name] for name in updates])
        # One that could not start before will have its new settings at its next try.
        if failures := failures | {name: failure for name, failure in late.items() if name not in were_failing}:
            raise Error(f"the config was taken, but {_describe(failures)}")

    def _restart(self, name: str) -> Steps[Answer]:
        change = Change(Action.RESTART)
        log.info("restarting %s, as an operator asked", name)
        if failures := (yield from self._apply(self.config, {name: change})):
            raise Error(_describe(failures))
        return Answer([change.describe(name, is_done=True)])

    def _resync(self, feed: FeedProcesses, symbol: str) -> Steps[Answer]:
        writer = feed.writer
        if not writer.is_running:
            raise Error(f"{feed.name} has no writer to ask: see `fh why {self.config.name} {feed.name}`")
        writer.reply = None
        writer.send(Resync(symbol))
        yield from _until(lambda: writer.reply or not writer.is_running)
        if writer.reply and writer.reply.refusal:
            raise Error(f"{symbol} cannot be asked for again: {writer.reply.refusal}")
        log.info("%s: asking for %s again, as an operator asked", feed.name, symbol)
        return Answer([f"{symbol}: asked for again"])

    def _apply(self, config: Config, changes: dict[str, Change]) -> Steps[dict[str, Failure]]:
        """Returns why any of the changed feeds cannot start. All stop first, as one may take another's ports."""
        feeds = self._feeds
        leaving = [name for name in changes if name in feeds]
        for name in leaving:
            feeds[name].stop(Reason.REQUESTED if name in config.feeds else Reason.REMOVED)
        yield from _until(lambda: all(feeds[name].has_stopped for name in leaving))
        started = {
            name: self._replace(name, config, change) for name, change in changes.items() if name in config.feeds
        }
        feeds |= started
        return (yield from _settle(list(started.values())))

    def _replace(self, name: str, config: Config, change: Change) -> FeedProcesses:
        if old := self._feeds.get(name):
            old.forgive_logins(forget=change.may_change_login)
            old.close()
        return FeedProcesses(config.name, name, config.feeds[name])


def _settle(feeds: list[FeedProcesses]) -> Steps[dict[str, Failure]]:
    yield from _until(lambda: all(feed.is_settled for feed in feeds))
    return {feed.name: feed.failure for feed in feeds if feed.failure}


def _until(condition: Callable[[], object]) -> Steps[None]:
    while not condition():
        yield


def _describe(failures: dict[str, Failure]) -> str:
    return "; ".join(f"feeds.{name} cannot start: {failure.cause}" for name, failure in failures.items())
