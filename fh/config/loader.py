"""Reads a TOML config into settings. Every mistake is reported with its file and key."""

import difflib
import re
import tomllib
import types
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import msgspec

from fh.config.settings import Address, FeedSettings, Secret, decode_text, resolve
from fh.config.sources import SOURCES, settings_of
from fh.config.table import Invalid, Table, suggest
from fh.errors import ConfigError, Error
from fh.layout import NAME, NAME_RULE
from fh.units import printable

MAX_BYTES = 16 << 20
MAX_KEY_PARTS = 64  # tomllib's time and memory grow with the square of their number
LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")

F = TypeVar("F", bound=FeedSettings)


@dataclass(frozen=True)
class Config:
    name: str
    feeds: dict[str, FeedSettings]
    shared: dict[str, dict[str, Any]]  # the tables that feeds name, such as book_servers
    warnings: tuple[str, ...] = ()  # of what is allowed, and is probably a mistake

    def pick(self, kind: type[F], name: str | None) -> tuple[str, F]:
        """The named feed, or else the only one of that kind."""
        feeds = {feed: settings for feed, settings in self.feeds.items() if isinstance(settings, kind)}
        if not feeds:
            raise Error(f"the config has no {kind.source} feed")
        name = next(iter(feeds)) if name is None and len(feeds) == 1 else name
        if name is None or name not in feeds:
            raise Error(f"name one of the config's {kind.source} feeds: {', '.join(feeds)}")
        return name, feeds[name]


def load(path: Path, *, check_secrets: bool = True) -> Config:
    try:
        with path.open("rb") as source:
            data = source.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ConfigError(f"{path}: a config may be at most {MAX_BYTES >> 20} MiB")
        return _Reader(path, check_secrets).config(_parse(decode_text(data)))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{path}: not UTF-8 text; save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    except Invalid as error:
        raise ConfigError(printable(f"{path}: {error.key}: {error}")) from None


def _parse(text: str) -> dict[str, Any]:
    """Line ends may be of any kind. An error names what it can of the text, but quotes none, as it may be a secret."""
    text = re.sub(r"(?<!\r)\r+\n", "\n", text).replace("\r", "\n")
    if long_key := LONG_KEY.search(text):
        line = text.count("\n", 0, long_key.start()) + 1
        raise Invalid(f"line {line}", f"a key may have at most {MAX_KEY_PARTS} dotted parts")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        if place and (cause := _cause(text.split("\n")[int(place[1]) - 1], int(place[2]) - 1)):
            raise Invalid("not valid TOML", f"line {place[1]} {cause}") from None
        raise
    except ValueError:
        raise Invalid("not valid TOML", "a number has too many digits") from None


def _cause(line: str, column: int) -> str | None:
    """What a chat, a web page or a word processor has put there."""
    if line.lstrip().startswith(("```", "~~~")):
        return "is a Markdown fence: delete it, and the one that pairs with it"
    character = line[column : column + 1]
    if not character or (character.isascii() and character.isprintable()) or character.isalnum():
        return None
    name = unicodedata.name(character, "control character").lower()
    mend = {"Zs": "type a plain space", "Pi": 'type a plain "', "Pf": 'type a plain "', "Pd": "type a plain -"}
    fix = mend.get(unicodedata.category(character), "delete it")
    return f"has a {name} (U+{ord(character):04X}) at column {column + 1}: {fix}"


class _Reader:
    """Walks tables key by key, so that an error can name its key. msgspec checks each value."""

    def __init__(self, path: Path, check_secrets: bool) -> None:
        self._path = path
        self._folder = path.absolute().parent
        self._warnings: list[str] = []
        self._check_secrets = check_secrets
        self._kinds = {key: kind for source in SOURCES for key, kind in settings_of(source).shared_tables.items()}
        self._shared: dict[type, dict[str, Any]] = {}

    def config(self, document: dict[str, Any]) -> Config:
        _check_keys(document, ("name", *self._kinds, "feeds"), ("name", "feeds"), "")
        for key, kind in self._kinds.items():
            tables = _table(document.get(key, {}), key).items()
            self._shared[kind] = {name: self._settings(kind, table, f"{key}.{name}") for name, table in tables}
        feeds = {
            _name(name, f"feeds.{name}"): self._feed(table, f"feeds.{name}")
            for name, table in _table(document["feeds"], "feeds").items()
        }
        if not feeds:
            raise Invalid("feeds", "is empty: add a [feeds.NAME] table")
        shared = {key: self._shared[kind] for key, kind in self._kinds.items()}
        return Config(_name(self._value(str, document["name"], "name"), "name"), feeds, shared, tuple(self._warnings))

    def _feed(self, table: object, key: str) -> FeedSettings:
        values = dict(_table(table, key))
        if "source" not in values:
            misspelt = difflib.get_close_matches("source", values, 1, 0.8)
            _check_keys(misspelt, ["source"], (), key)
            raise Invalid(f"{key}.source", f"is missing: choose from {', '.join(SOURCES)}")
        return self._settings(settings_of(_choice(values.pop("source"), SOURCES, f"{key}.source")), values, key)

    def _settings(self, kind: type[Table], table: object, key: str) -> Any:
        given = _table(table, key)
        fields = {field.name: field for field in msgspec.structs.fields(kind)}
        _check_keys(given, fields, [name for name, field in fields.items() if field.required], key)
        values = {name: self._value(fields[name].type, value, f"{key}.{name}") for name, value in given.items()}
        try:
            settings = kind(**values)
            if self._check_secrets:
                settings.check_secrets()
        except Invalid as error:
            raise Invalid(f"{key}.{error.key}", str(error)) from None
        for name, doubt in settings.doubts():
            if name in given:
                self._warnings.append(printable(f"{self._path}: {key}.{name}: {doubt}"))
        return settings

    def _value(self, annotation: Any, value: object, key: str) -> object:
        if get_origin(annotation) in (Union, types.UnionType):  # TOML has no null, so None is only a default
            annotation = str if isinstance(value, str) and str in get_args(annotation) else get_args(annotation)[0]
        kind, *limits = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
        if get_origin(kind) is Literal:
            return _choice(value, get_args(kind), key)
        if get_origin(kind) is tuple:
            items = _convert(value, Annotated[list[Any], *limits] if limits else list[Any], key)
            return tuple(self._value(get_args(kind)[0], item, f"{key}[{n}]") for n, item in enumerate(items))
        if kind in self._shared:
            return self._shared[kind][_choice(value, self._shared[kind], key)]
        if issubclass(kind, Table):
            return self._settings(kind, value, key)
        try:
            if kind is Secret:
                return Secret.parse(value, self._folder)
            if kind is Address:
                return Address.parse(value)
            if kind is IPv4Address:
                return IPv4Address(_convert(value, str, key).strip())
            if kind is Path:
                return resolve(self._folder, _convert(value, str, key))
        except ValueError as error:
            raise Invalid(key, str(error)) from None
        return _convert(value.strip() if isinstance(value, str) else value, annotation, key)


def _convert(value: object, annotation: Any, key: str) -> Any:
    try:
        return msgspec.convert(value, annotation)
    except msgspec.ValidationError as error:
        raise Invalid(key, re.sub("^Expected", "expected", str(error)).replace("`", "")) from None


def _table(value: object, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Invalid(key, f"expected a table, got {type(value).__name__}")
    return value


def _name(name: object, key: str) -> str:
    if not (isinstance(name, str) and NAME.fullmatch(name)):
        raise Invalid(key, NAME_RULE)
    return name


def _choice(value: object, choices: Iterable[str], key: str) -> str:
    spelling = {choice.casefold(): choice for choice in choices} | {choice: choice for choice in choices}
    text = _convert(value, str, key).strip()
    found = spelling.get(text, spelling.get(text.casefold()))
    if found is None:
        raise Invalid(key, f"unknown value {text!r}; {suggest(text, choices)}")
    return found


def _check_keys(given: Iterable[str], known: Iterable[str], required: Iterable[str], table: str) -> None:
    prefix = f"{table}." if table else ""
    for key in given:
        if key not in known:
            raise Invalid(prefix + key, f"unknown key; {suggest(key, known)}")
    for key in required:
        if key not in given:
            raise Invalid(prefix + key, "is missing")
