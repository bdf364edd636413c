"""Reads the secrets for a login, and keeps them out of what the server says back."""

import re
from collections.abc import Iterable

from fh.config.settings import Settings
from fh.config.table import Invalid
from fh.errors import ConfigError
from fh.session.protocol import SessionError


def reveal(settings: Settings, key: str) -> str:
    """Checked again, because a secret's file may have changed since the config was."""
    try:
        value: str = getattr(settings, key).reveal()
        settings.check_secret(key, value)
    except (ConfigError, Invalid) as error:
        raise SessionError(f"{key}: {error}") from None
    return value


def redact(text: str, secrets: Iterable[str]) -> str:
    """A server may echo a secret in another case, or with a space and an underscore exchanged."""
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        pattern = "[_ ]".join(map(re.escape, re.split("[_ ]", secret)))
        text = re.sub(pattern, "***", text, flags=re.IGNORECASE)
    return text
