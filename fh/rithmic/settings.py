"""The config's table for Rithmic, and the notation for symbols and bars that the commands share."""

import re
import ssl
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from fh.config.accounts import check_accounts, check_group
from fh.config.settings import Address, Capacities, FeedSettings, Seconds, Secret
from fh.config.table import Invalid
from fh.config.tls import trusting
from fh.enums import BarUnit
from fh.errors import ConfigError
from fh.layout import ACCOUNT_ROLE
from fh.records import INSTRUMENT

FRONT, UNDERLYING = "front", "underlying"
UNITS = dict(zip("smdwtrv", BarUnit, strict=True))
PORTS = {"ws": 80, "wss": 443}
SYMBOL_BYTES = INSTRUMENT["symbol"].itemsize


class Symbol(NamedTuple):
    """A contract, or with a `scope`, a way to find contracts."""

    symbol: str
    exchange: str
    scope: str = ""
    expiration: str = ""

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(rf"(?:({FRONT}|{UNDERLYING}):)?([^@]+)@([\w-]+)(?::(\d{{6,8}}))?", text)
        if not match or not (text.isascii() and text.isprintable()) or (match[4] and match[1] != UNDERLYING):
            raise ValueError(f"{text!r} is not like ESH7@CME, {FRONT}:ES@CME or {UNDERLYING}:ESH7@CME")
        if len(text) > SYMBOL_BYTES:
            raise ValueError(f"{text!r} is longer than {SYMBOL_BYTES} characters")
        return cls(match[2], match[3], match[1] or "", match[4] or "")

    @property
    def fields(self) -> dict[str, str]:
        """As a request names it."""
        if self.scope != UNDERLYING:
            return {"symbol": self.symbol, "exchange": self.exchange}
        expiration = {"expiration_date": self.expiration} if self.expiration else {}
        return {"underlying_symbol": self.symbol, "exchange": self.exchange, **expiration}


class BarSize(NamedTuple):
    period: int
    unit: BarUnit

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(rf"([1-9][0-9]{{0,6}})([{''.join(UNITS)}])", text)
        if not match:
            units = ", ".join(f"{letter} ({unit.name.lower()})" for letter, unit in UNITS.items())
            raise ValueError(f"{text!r} is not a bar size such as 5m: give a number and one of {units}")
        return cls(int(match[1]), UNITS[match[2]])

    @property
    def timed(self) -> bool:
        return self.unit <= BarUnit.WEEK

    @property
    def dated(self) -> bool:
        """The server counts these in YYYYMMDD, where it counts the others in seconds."""
        return self.unit in (BarUnit.DAY, BarUnit.WEEK)


class RithmicFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "rithmic"
    priority_field: ClassVar[str] = "other_id"

    url: str
    system: str
    user: Secret
    password: Secret
    book: Literal["orders", "levels", "top"] = "levels"
    bars: tuple[str, ...] = ()
    app_name: str = "fh"
    ca_file: Path | None = None
    framing: Literal["prefixed", "bare"] = "prefixed"
    timeout: Seconds = 10.0
    audit_interval: Seconds = 60.0
    backup_urls: tuple[str, ...] = ()
    template_version: str = "5.55"
    first_levels_are_whole: bool = False
    accounts: tuple[str, ...] = ()
    accounts_group: str | None = None
    aggregated_quotes: bool = False

    def __post_init__(self) -> None:
        for key, parse in (("symbols", Symbol.parse), ("bars", BarSize.parse)):
            for text in getattr(self, key):
                try:
                    parse(text)
                except ValueError as error:
                    raise Invalid(key, str(error)) from None
        for period, unit in self.bar_sizes:
            # A minute bar's period may come back in minutes or in seconds.
            if unit == BarUnit.MINUTE and (60 * period, unit) in self.bar_sizes:
                raise Invalid("bars", f"{60 * period}m cannot be told from {period}m: write {3600 * period}s")
        if len(self.gateways) <= len(self.backup_urls):
            raise Invalid("backup_urls", "names a gateway twice, or the one in url")
        if any(urlsplit(url).scheme != urlsplit(self.url).scheme for url in self.backup_urls):
            raise Invalid("backup_urls", "must start with wss:// or ws:// as url does")
        if not re.fullmatch(r"[0-9]+(\.[0-9]+)+", self.template_version):
            raise Invalid("template_version", 'expected a version such as "5.55"')
        if self.aggregated_quotes and self.book == "orders":
            raise Invalid("aggregated_quotes", 'a book of orders needs every update: set book to "levels" or "top"')
        if self.ca_file and not self.secure:
            raise Invalid("ca_file", "has no use unless the url starts with wss://")
        check_accounts(self.accounts, self.accounts_group)

    @property
    def address(self) -> Address:
        return _address(self.url)

    @property
    def gateways(self) -> dict[Address, str]:
        """Each one's URL, in the order of preference."""
        return {self.address: self.url} | {_address(url, "backup_urls"): url for url in self.backup_urls}

    @property
    def secure(self) -> bool:
        return urlsplit(self.url).scheme == "wss"

    @property
    def bar_sizes(self) -> list[BarSize]:
        return [BarSize.parse(text) for text in dict.fromkeys(self.bars)]

    def tls(self) -> ssl.SSLContext | None:
        return trusting(self.ca_file) if self.secure else None

    def doubts(self) -> Iterator[tuple[str, str]]:
        yield from super().doubts()
        for key, book in (("audit_interval", "orders"), ("first_levels_are_whole", "levels")):
            if self.book != book and not (key == "audit_interval" and self.accounts):
                yield key, f'has no effect unless book = "{book}"'

    def check_secrets(self) -> None:
        super().check_secrets()
        check_group(self.accounts_group)
        try:
            self.tls()
        except ConfigError as error:
            raise Invalid("ca_file", str(error)) from None

    def check_secret(self, key: str, value: str) -> None:
        if not (value and value.isprintable()):
            raise Invalid(key, "is empty, or is not printable text")

    def default_capacities(self) -> Capacities:
        if self.book == "top":
            return Capacities(depth=1, max_instruments=4096, max_orders=0, max_levels=0)
        orders = 1_000_000 if self.book == "orders" else 0
        return Capacities(depth=10, max_instruments=4096, max_orders=orders, max_levels=250_000)

    def roles(self) -> dict[str, str]:
        account = {ACCOUNT_ROLE: "fh.rithmic.account.process:run"} if self.accounts else {}
        return {"session": "fh.rithmic.process:run", **account}


def _address(url: str, key: str = "url") -> Address:
    """The error does not quote the URL, which someone may have put a password in."""
    with suppress(ValueError):
        parts = urlsplit(url)
        plain = re.fullmatch(r"[!-~]+", url) and "@" not in url and "#" not in url
        if plain and parts.scheme in PORTS and parts.hostname and parts.port != 0:
            return Address(parts.hostname, parts.port or PORTS[parts.scheme])
    raise Invalid(key, 'expected "wss://HOST:PORT", or "ws://HOST:PORT" for no TLS, with no user or password in it')
