"""How either side reaches NATS: the servers, the certificates to trust, and the login."""

import re
import ssl
from pathlib import Path

from fh.config.settings import Address, Secret, Settings
from fh.config.table import Invalid
from fh.config.tls import trusting
from fh.errors import ConfigError

DEFAULT_PORT = 4222
CREDENTIALS = re.compile(r"BEGIN NATS USER JWT.*\n\S+\n(?s:.*)BEGIN USER NKEY SEED.*\nSU[A-Z2-7]{56}$", re.MULTILINE)


class Access(Settings, kw_only=True, frozen=True):
    servers: tuple[str, ...]
    ca_file: Path | None = None
    user: str | None = None
    password: Secret | None = None
    token: Secret | None = None
    credentials: Secret | None = None

    def __post_init__(self) -> None:
        for url in self.servers:
            _check_url(url)
        if (self.user is None) != (self.password is None):
            raise Invalid("password" if self.user else "user", "is missing: a user and a password go together")
        if len(given := [key for key in ("password", "token", "credentials") if getattr(self, key)]) > 1:
            raise Invalid(given[1], f"cannot be given with a {given[0]}: choose one way to log in")

    def check_secret(self, key: str, value: str) -> None:
        if key == "credentials" and not CREDENTIALS.search(value.replace("\r", "")):
            raise Invalid(key, "must be a NATS .creds file, with a user's JWT and seed")

    def check_secrets(self) -> None:
        super().check_secrets()
        try:
            self.tls()
        except ConfigError as error:
            raise Invalid("ca_file", str(error)) from None

    def tls(self) -> ssl.SSLContext | None:
        """With a `ca_file` or a tls:// server, no server is spoken to in the clear."""
        if self.ca_file is None and not any(url.startswith("tls://") for url in self.servers):
            return None
        return trusting(self.ca_file)


def _check_url(url: str) -> None:
    """A wrong one is never quoted, as it may hold a secret anywhere."""
    if "@" in url:
        raise Invalid("servers", "must not hold a user, password or token: those are given apart")
    if not (match := re.fullmatch(r"(?:nats|tls)://(.+?)(:\d+)?/?", url)):
        raise Invalid("servers", f'expected a URL such as "nats://127.0.0.1:{DEFAULT_PORT}"')
    try:
        Address.parse(match[1] + (match[2] or f":{DEFAULT_PORT}"))
    except ValueError:
        raise Invalid("servers", "a URL needs a host, a port from 1 to 65535, and nothing more") from None
