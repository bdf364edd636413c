"""The simulated ticker plant, as one client sees it."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from fh.rithmic.connection.schema import Message, pb, vendor_time
from fh.sim.rithmic.client import Client
from fh.sim.rithmic.contract import BOOK_BITS, BY_ORDER, TICK, SimContract, wire_price
from fh.sim.rithmic.replies import NO_DATA, OK, UNKNOWN_SYMBOL, Violation, need

EXPIRATION = "20270319"
TICK_SIZE_TYPE = "quarters"
AGGREGATE_SECONDS = 0.25


class TickerPlant:
    def __init__(self, peer: Client) -> None:
        self.bits: dict[str, int] = {}  # by contract
        self.underlyings: dict[tuple[str, str], int] = {}
        self.follows_rolls = False
        self.busy_until = 0.0
        self.unsent: deque[Callable[[], None]] = deque()  # the frames of snapshots that have been taken
        self._books_due: dict[str, float] = {}  # by contract
        self._aggregated: dict[tuple[str, int], float] = {}  # by contract and update bit: when it last changed
        self._aggregate_at = 0.0
        self._peer = peer
        self._gateway = peer.gateway
        self.handlers: dict[type, Callable[[Message], None]] = {
            pb.RequestMarketDataUpdate: self._about_contract(self._market_data),
            pb.RequestDepthByOrderUpdates: self._about_contract(self._order_updates),
            pb.RequestDepthByOrderSnapshot: self._about_contract(self._order_snapshot),
            pb.RequestReferenceData: self._about_contract(self._reference),
            pb.RequestAuxilliaryReferenceData: self._about_contract(self._auxiliary),
            pb.RequestGetVolumeAtPrice: self._about_contract(self._volume_at_price),
            pb.RequestMarketDataUpdateByUnderlying: self._by_underlying,
            pb.RequestGetInstrumentByUnderlying: self._instruments,
            pb.RequestFrontMonthContract: self._front_month,
            pb.RequestSearchSymbols: self._search,
            pb.RequestProductCodes: self._products,
            pb.RequestGiveTickSizeTypeTable: self._tick_table,
        }

    def push(self, contract: SimContract, bits: int, message: Message) -> None:
        wanted = self.bits.get(contract.name, 0) | self.underlyings.get((contract.underlying, contract.exchange), 0)
        if bits & wanted & BOOK_BITS and self._peer.wants_aggregates:
            self._aggregated[contract.name, bits] = vendor_time(message) / 1e9 or self._peer.now
        elif bits & wanted:
            self._peer.send(message)

    def send_snapshots(self, now: float) -> None:
        """Called after the market has moved, so that updates overtake a snapshot as real ones may."""
        while self.unsent and now >= self.busy_until:
            self.unsent.popleft()()
            self.busy_until += self._peer.manners.row_seconds
        for name in [name for name, due_at in self._books_due.items() if now >= due_at]:
            del self._books_due[name]
            self._send_stored(self._gateway.contracts[name], self.bits[name] & BOOK_BITS)
        if self._aggregated and now >= self._aggregate_at:
            changed, self._aggregated, self._aggregate_at = self._aggregated, {}, now + AGGREGATE_SECONDS
            for (name, bits), changed_at in changed.items():
                if bits & self.bits.get(name, 0):
                    self._peer.send(self._gateway.contracts[name].aggregate(bits, changed_at))

    def _about_contract(self, handler: Callable[[Message, SimContract], None]) -> Callable[[Message], None]:
        def handle(request: Message) -> None:
            need(request, "symbol", "exchange")
            contract = self._gateway.contracts.get(f"{request.symbol}@{request.exchange}")
            is_ending = getattr(request, "request", None) == pb.UNSUBSCRIBE
            if contract and (is_ending or not self._peer.is_refused(contract.name)):
                handler(request, contract)
            else:
                self._peer.reply(request, UNKNOWN_SYMBOL)

        return handle

    def _change(self, table: dict[Any, int], key: object, request: Message, bits: int) -> bool:
        """True for a subscription."""
        need(request, "request")
        held, subscribing = table.get(key, 0), request.request == pb.SUBSCRIBE
        if not bits or (subscribing and held & bits):
            raise Violation(f"template {request.template_id} asks for nothing, or for what {key} already has")
        table[key] = held | bits if subscribing else held & ~bits
        self._peer.reply(request)
        return subscribing

    def _send_stored(self, contract: SimContract, wanted: int) -> None:
        for bits, message in contract.stored_state(self._peer.now):
            if bits & wanted:
                self._peer.send(message)

    def _market_data(self, request: Message, contract: SimContract) -> None:
        if self._change(self.bits, contract.name, request, request.update_bits):
            if delay := self._peer.manners.stored_book_seconds:
                self._books_due[contract.name] = self._peer.now + delay
            self._send_stored(contract, request.update_bits & ~(BOOK_BITS if delay else 0))

    def _order_updates(self, request: Message, contract: SimContract) -> None:
        self._change(self.bits, contract.name, request, BY_ORDER)

    def _order_snapshot(self, request: Message, contract: SimContract) -> None:
        numbers = {"own": contract.seq, "last": self._gateway.seq, "next": self._gateway.seq + 1}
        levels = contract.order_snapshot(numbers[self._peer.manners.snapshot_number])
        if request.HasField("depth_price"):
            levels = [level for level in levels if level["depth_price"] == request.depth_price]
        self.unsent += (partial(self._peer.row, request, **level) for level in levels)
        self.unsent.append(partial(self._peer.reply, request, OK if levels else NO_DATA))

    def _options(self, request: Message) -> list[SimContract]:
        need(request, "underlying_symbol", "exchange")
        key = request.underlying_symbol, request.exchange
        return [each for each in self._gateway.contracts.values() if (each.underlying, each.exchange) == key]

    def _by_underlying(self, request: Message) -> None:
        options = self._options(request)
        if not options:
            self._peer.reply(request, UNKNOWN_SYMBOL)
        elif self._change(self.underlyings, (options[0].underlying, request.exchange), request, request.update_bits):
            for option in options:
                self._send_stored(option, request.update_bits)

    def _instruments(self, request: Message) -> None:
        options = self._options(request)
        if options and not request.expiration_date:
            keys = {"underlying_symbol": [request.underlying_symbol], "expiration_date": [EXPIRATION]}
            self._peer.send(pb.ResponseGetInstrumentByUnderlyingKeys(user_msg=request.user_msg, rp_code=OK, **keys))
        else:
            self._peer.rows(request, [_listing(each) for each in options if request.expiration_date == EXPIRATION])

    def _front_month(self, request: Message) -> None:
        need(request, "symbol", "exchange")
        self.follows_rolls |= request.need_updates
        if front := self._gateway.fronts.get((request.symbol, request.exchange)):
            self._peer.reply(request, **front_month_fields(request.symbol, front))
        else:
            self._peer.reply(request, NO_DATA)

    def _reference(self, request: Message, contract: SimContract) -> None:
        self._peer.reply(
            request, **_listing(contract), min_qprice_change=wire_price(TICK), tick_size_type=TICK_SIZE_TYPE
        )

    def _auxiliary(self, request: Message, contract: SimContract) -> None:
        self._peer.reply(request, symbol=contract.symbol, settlement_method="Cash", last_trading_date=EXPIRATION)

    def _volume_at_price(self, request: Message, contract: SimContract) -> None:
        volumes = self._peer.manners.sized(volume_at_price=list(contract.traded.values()))
        row = {"trade_price": [wire_price(price) for price in contract.traded], **volumes}
        self._peer.rows(request, [row] if contract.traded else [])

    def _on_exchange(self, request: Message) -> list[SimContract]:
        return [each for each in self._gateway.contracts.values() if request.exchange in ("", each.exchange)]

    def _search(self, request: Message) -> None:
        need(request, "search_text")
        found = [each for each in self._on_exchange(request) if request.search_text in each.symbol]
        if request.HasField("instrument_type"):
            types = {True: request.FUTURE_OPTION, False: request.FUTURE}
            found = [each for each in found if types[bool(each.underlying)] == request.instrument_type]
        self._peer.rows(request, [_listing(each) for each in found])

    def _products(self, request: Message) -> None:
        products = sorted({(each.exchange, _product(each)) for each in self._on_exchange(request)})
        self._peer.rows(request, [{"exchange": exchange, "product_code": code} for exchange, code in products])

    def _tick_table(self, request: Message) -> None:
        need(request, "tick_size_type")
        row = {"tick_size_type": TICK_SIZE_TYPE, "min_fprice_change": 25}
        self._peer.rows(request, [row] if request.tick_size_type == TICK_SIZE_TYPE else [])


def front_month_fields(product: str, front: SimContract) -> dict[str, Any]:
    names = {"symbol": product, "trading_symbol": front.symbol}
    return names | {"exchange": front.exchange, "trading_exchange": front.exchange, "is_front_month_symbol": True}


def _product(contract: SimContract) -> str:
    return (contract.underlying or contract.symbol)[:-2]


def _listing(contract: SimContract) -> dict[str, Any]:
    return {
        "symbol": contract.symbol,
        "exchange": contract.exchange,
        "product_code": _product(contract),
        "instrument_type": "Future Option" if contract.underlying else "Future",
        "expiration_date": EXPIRATION,
    }
