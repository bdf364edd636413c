"""The keys of a feed that carries trading accounts."""

import grp
import re

from fh.accounts.entries import NAME_LENGTH
from fh.accounts.layout import MAX_ACCOUNTS, accounts_layout
from fh.config.settings import FeedSettings
from fh.config.table import Invalid
from fh.layout import ACCOUNT_ROLE


def check_accounts(accounts: tuple[str, ...], group: str | None) -> None:
    """An error gives an account's place, since its id is private and the error may be logged."""
    if len(accounts) > MAX_ACCOUNTS:
        raise Invalid("accounts", f"may name at most {MAX_ACCOUNTS}")
    for place, account in enumerate(accounts):
        if not re.fullmatch(rf"[ -~]{{1,{NAME_LENGTH}}}", account):
            raise Invalid(f"accounts[{place}]", f"expected an account's id, of 1 to {NAME_LENGTH} ASCII characters")
        if account in accounts[:place]:
            raise Invalid(f"accounts[{place}]", "is named twice")
    if group is not None and not accounts:
        raise Invalid("accounts_group", "has no use unless accounts is set")


def check_group(group: str | None) -> None:
    """Apart, since it holds only on the host that runs the feed."""
    try:
        if group is not None:
            grp.getgrnam(group)
    except (KeyError, ValueError):
        raise Invalid("accounts_group", f"this host has no group {group!r}") from None


def ledger_bytes(feed: FeedSettings) -> int:
    """The shared memory that its accounts take, in a segment beside its books'."""
    return accounts_layout().size if ACCOUNT_ROLE in feed.roles() else 0
