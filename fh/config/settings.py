"""The pieces that every source's settings are made of."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from msgspec import Meta
from msgspec.structs import asdict

from fh.config.hours import Hours
from fh.config.table import Invalid, Table
from fh.errors import ConfigError
from fh.layout import feed_layout
from ringbuf.layout import Layout

Seconds = Annotated[float, Meta(gt=0, le=86_400)]
LONG_TIMEOUT = 1000
MAX_DEPTH = 1000
Count = Annotated[int, Meta(ge=1, le=1 << 27)]

MAX_SECRET_BYTES = 4096
VARIABLE = re.compile(r"\$\{[^{}]+\}|\$[A-Z_][A-Z0-9_]*|%[A-Z_][A-Z0-9_]*%|\{ *(env|file) *=.*\}")


def resolve(folder: Path, path: str) -> Path:
    """A path from the config that lies in `folder`."""
    try:
        return folder / Path(os.path.expandvars(path.strip())).expanduser()
    except RuntimeError:
        raise ValueError(f"there is no home folder for {path.strip().split('/')[0]}") from None


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: object) -> Self:
        match = re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", text.strip(), re.ASCII) if isinstance(text, str) else None
        if match is None or not 0 < int(match[2]) < 65536:
            raise ValueError(f'expected an address such as "127.0.0.1:9000", with a port from 1 to 65535, got {text!r}')
        return cls(match[1], int(match[2]))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Secret:
    """A value that is never shown. One from a file is read again at each login."""

    value: str | None = field(default=None, repr=False)
    env: str | None = None
    file: Path | None = None

    @classmethod
    def parse(cls, raw: object, folder: Path) -> Self:
        match raw:
            case str() | int() if not isinstance(raw, bool):
                return cls(str(raw))
            case {"env": str(name), **rest} if not rest:
                return cls(env=name.strip())
            case {"file": str(path), **rest} if not rest:
                return cls(file=resolve(folder, path))
        raise ValueError('expected a value, { env = "NAME" } or { file = "PATH" }')

    def reveal(self) -> str:
        if self.env is not None:
            if self.env not in os.environ:
                raise ConfigError(f"the environment variable {self.env} is not set")
            return os.environ[self.env]
        if self.file is None:
            return self.value or ""
        try:
            with self.file.open("rb") as source:
                data = source.read(MAX_SECRET_BYTES + 1)
            if len(data) > MAX_SECRET_BYTES:
                raise ConfigError(f"{self.file} is too long for a secret: the limit is {MAX_SECRET_BYTES} bytes")
            return decode_text(data).rstrip("\r\n")
        except OSError as error:
            unset = re.search(r"\$\{?(\w+)", str(self.file))
            cause = f"the environment variable {unset[1]} is not set" if unset else error.strerror
            raise ConfigError(f"cannot read {self.file}: {cause}") from None
        except UnicodeError:
            raise ConfigError(f"{self.file} is not UTF-8 text") from None


def in_seconds(value: float) -> str:
    return f"is in seconds, so this is {value:g} s; for {value:g} ms, write {value / 1000:g}"


def decode_text(data: bytes) -> str:
    """UTF-8, unless a byte-order mark says otherwise."""
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


class Settings(Table, kw_only=True, frozen=True):
    """A table that may hold secrets."""

    def check_secrets(self) -> None:
        for key in self.__struct_fields__:
            value = getattr(self, key)
            if isinstance(value, Secret):
                try:
                    self.check_secret(key, value.reveal())
                except ConfigError as error:
                    raise Invalid(key, str(error)) from None

    def doubts(self) -> Iterator[tuple[str, str]]:
        for key in self.__struct_fields__:
            value = getattr(self, key)
            if isinstance(value, Secret) and VARIABLE.fullmatch((value.value or "").strip()):
                yield key, 'is taken as it is written; to read an environment variable, write { env = "NAME" }'

    def check_secret(self, key: str, value: str) -> None:
        """Raise `Invalid`, without quoting the value, if the vendor's wire cannot carry it."""


@dataclass(frozen=True)
class Capacities:
    depth: int
    max_instruments: int
    max_orders: int
    max_levels: int  # 0 for books that hold only their best bid and ask


class FeedSettings(Settings, kw_only=True, frozen=True):
    source: ClassVar[str]
    priority_field: ClassVar[str] = ""  # the event field that orders a queue, lowest first; otherwise arrival does
    trade_side: ClassVar[str] = "aggressor"  # whose side a TRADE event gives: this, or "resting"
    keys_taken_while_running: ClassVar[set[str]] = {"symbols", "hours"}  # a change of any other restarts the feed
    shared_tables: ClassVar[dict[str, type[Settings]]] = {}  # top-level tables, of which a feed names an entry

    symbols: tuple[str, ...] = ()
    depth: Annotated[int, Meta(ge=1, le=MAX_DEPTH)] | None = None
    cpu: Annotated[int, Meta(ge=0, le=8191)] | None = None
    spin: bool | None = None
    realtime_priority: Annotated[int, Meta(ge=1, le=99)] | None = None
    lock_memory: bool = False
    max_delay: Seconds = 5.0
    max_instruments: Count | None = None
    max_orders: Count | None = None
    max_levels: Count | None = None
    event_ring: Count = 1 << 18
    update_ring: Count = 1 << 16
    hours: Hours | None = None

    def default_capacities(self) -> Capacities:
        raise NotImplementedError

    def roles(self) -> dict[str, str]:
        """The feed's processes, each with the `module:function` that it runs. The first is the writer."""
        raise NotImplementedError

    def doubts(self) -> Iterator[tuple[str, str]]:
        yield from super().doubts()
        defaults = self.default_capacities()
        if not defaults.max_orders:
            yield "max_orders", "has no effect, as this feed's books hold no orders"
        if not defaults.max_levels:
            yield "max_levels", "has no effect, as this feed's books hold only their best bid and ask"
            if (self.depth or 1) > 1:
                yield "depth", "only takes room, as this feed's books hold only their best bid and ask"
        for key in self.__struct_fields__:
            if key.endswith("timeout") and isinstance(value := getattr(self, key), float) and value >= LONG_TIMEOUT:
                yield key, in_seconds(value)

    @property
    def spins(self) -> bool:
        return self.cpu is not None if self.spin is None else self.spin

    @property
    def capacities(self) -> Capacities:
        defaults: dict[str, Any] = vars(self.default_capacities())
        # A default of 0 means that this kind of feed has no use for the table.
        return Capacities(**{key: default and (getattr(self, key) or default) for key, default in defaults.items()})

    def in_effect(self) -> dict[str, Any]:
        """Each key's value, with those worked out that depend on other keys when they are left out."""
        return asdict(self) | vars(self.capacities) | {"spin": self.spins}

    def may_have(self, layout: Layout) -> bool:
        """Whether the feed's writer could have made a segment like this."""
        return layout.description == self.layout().description

    def layout(self) -> Layout:
        room = self.capacities
        return feed_layout(
            source=self.source,
            depth=room.depth,
            instruments=room.max_instruments,
            events=self.event_ring,
            updates=self.update_ring,
            max_orders=room.max_orders,
            max_levels=room.max_levels,
            holds="orders" if room.max_orders else "levels" if room.max_levels else "top",
            priority=self.priority_field,
            trade_side=self.trade_side,
        )
