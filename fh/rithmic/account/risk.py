"""An account's risk limits and brackets, from the rows that the order plant answers with."""

from collections.abc import Iterable

from msgspec.structs import replace

from fh.accounts.entries import Bracket, RiskLimit
from fh.records import NO_PRICE
from fh.rithmic.account import fields
from fh.rithmic.connection.schema import Message

SIZES = {"max_long": "buy_limit", "max_short": "sell_limit", "max_order_size": "max_order_quantity"}
ACCOUNT_MONEY = {
    "loss_limit": "loss_limit",
    "min_balance": "min_account_balance",
    "min_margin_balance": "min_margin_balance",
    "liquidation_threshold": "auto_liquidate_threshold",
    "commission_rate": "default_commission",
}
PRODUCT_MONEY = {
    "loss_limit": "loss_limit",
    "buy_margin": "buy_margin_rate",
    "sell_margin": "sell_margin_rate",
    "commission_rate": "commission_fill_rate",
}


def account_limit(account: str, row: Message | None) -> RiskLimit:
    if row is None:
        return RiskLimit(account=account)
    liquidates = fields.word(row, "auto_liquidate") == "enabled"
    limit = RiskLimit(account=account, status=fields.word(row, "status"), auto_liquidate=liquidates)
    return replace(limit, **_figures(row, ACCOUNT_MONEY))


def product_limit(account: str, row: Message) -> RiskLimit:
    limit = RiskLimit(account=account, product=fields.identifier(row, "product_code"))
    return replace(limit, **_figures(row, PRODUCT_MONEY))


def brackets(account: str, leg: str, rows: Iterable[Message]) -> list[Bracket]:
    """Of the leg "target" or "stop". An order with only the other leg has a row too, with no size."""
    levels: dict[tuple[str, int], Bracket] = {}
    for row in rows:
        if size := fields.number(row, f"{leg}_quantity", 0):
            order_id, ticks = fields.identifier(row, "basket_id"), fields.number(row, f"{leg}_ticks")
            released = fields.number(row, f"{leg}_quantity_released", 0)
            if twin := levels.get((order_id, ticks)):
                size, released = min(size + twin.size, NO_PRICE), min(released + twin.released, NO_PRICE)
            levels[order_id, ticks] = Bracket(
                account=account, order_id=order_id, leg=leg, ticks=ticks, size=size, released=released
            )
    return list(levels.values())


def _figures(row: Message, money: dict[str, str]) -> dict[str, int]:
    sizes = {ours: fields.number(row, theirs, NO_PRICE) for ours, theirs in SIZES.items() if _is_set(row, theirs)}
    return sizes | {ours: fields.money(row, theirs) for ours, theirs in money.items() if _is_set(row, theirs)}


def _is_set(row: Message, field: str) -> bool:
    """Most fields have a presence bit of the same name."""
    bit = getattr(row, field.upper(), 0)
    return not (bit and row.HasField("presence_bits")) or bool(row.presence_bits & bit)
