"""Our simulator and our requests, held against a public client that shares no code with us."""

import asyncio
import time
from datetime import UTC, datetime

import async_rithmic
from async_rithmic import protocol_buffers
from google.protobuf.json_format import MessageToDict
from google.protobuf.unknown_fields import UnknownFieldSet
from typer.testing import CliRunner

from fh.cli import app
from fh.enums import Kind, Side
from fh.rithmic.connection.framing import decode
from fh.rithmic.connection.schema import TEMPLATES
from fh.sim.market import Action, ReferenceBook
from fh.sim.rithmic import tape
from tests.rithmic.rig import ES, settings_of, table
from tests.support.processes import PATIENCE

PLANTS = [async_rithmic.SysInfraType.TICKER_PLANT, async_rithmic.SysInfraType.HISTORY_PLANT]
START = 1_800_000_000


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def test_it_receives_the_right_trades_quotes_depth_and_bars(write_config, simulate):
    config = write_config(table())
    simulator = simulate(config)
    with simulator.venue("cme") as venue:
        venue.trading = False
        gateway = venue.gateway("cme")
        contract = gateway.contracts[ES]
        book = ReferenceBook(dict(contract.book.orders), contract.book.volume)
    ticks, frames, updates, bars = [], [], [], []

    async def listen():
        client = async_rithmic.RithmicClient("demo", "hunter2", "Rithmic Test", "test", "1", settings_of(config).url)
        client.ssl_context = None
        client.on_tick += ticks.append
        client.on_order_book += frames.append
        client.on_market_depth += updates.append
        client.on_time_bar += bars.append
        await client.connect(plants=PLANTS)
        await client.subscribe_to_time_bar_data("ESH7", "CME", async_rithmic.TimeBarType.SECOND_BAR, 1)
        await client.subscribe_to_market_depth("ESH7", "CME", 0)
        await client.subscribe_to_market_data("ESH7", "CME", 7)
        await until(lambda: frames)
        with simulator.venue("cme"):
            for _ in range(300):
                gateway.trade(contract, time.time())
        await client.get_reference_data("ESH7", "CME")  # answered after all of that
        await until(lambda: bars)
        window = (datetime.fromtimestamp(second, UTC) for second in (START, START + 5))
        replayed = await client.get_historical_tick_data("ESH7", "CME", *window, max_pages=1)
        await client.disconnect()
        return replayed

    replayed = asyncio.run(listen())
    expected = contract.book.expected()

    trades = [tick for tick in ticks if "trade_size" in tick and not tick.get("is_snapshot")]
    assert sum(trade["trade_size"] for trade in trades) == expected.volume - book.volume > 0

    quote = {key: value for tick in ticks for key, value in tick.items()}
    for side, levels in (("bid", expected.bids), ("ask", expected.asks)):
        assert (quote[f"{side}_price"] * 1e9, quote[f"{side}_size"], quote[f"{side}_orders"]) == levels[0]
        sizes = {}
        for frame in frames:
            sizes |= zip(getattr(frame, f"{side}_price"), getattr(frame, f"{side}_size"), strict=True)
        assert {price * 1e9: size for price, size in sizes.items() if size} == {p: size for p, size, _ in levels}

    for update in updates:
        arrays = (update.exchange_order_id, update.transaction_type, update.depth_price, update.depth_size)
        for kind, order_id, side, price, size in zip(update.update_type, *arrays, strict=True):
            kind = {update.NEW: Kind.ADD, update.CHANGE: Kind.MODIFY, update.DELETE: Kind.DELETE}[kind]
            book.apply(Action(kind, int(order_id), Side(side), int(price * 1e9), size))
    assert book.orders == contract.book.orders

    assert bars[0]["close_price"] == tape.trades_in("ESH7", bars[0]["marker"])[-1].price
    sizes = [trade.size for second in range(START, START + 6) for trade in tape.trades_in("ESH7", second)]
    assert [int(tick["volume"]) for tick in replayed] == sizes
    assert gateway.violations == []


def test_its_classes_parse_our_requests(rig, served, tmp_path):
    config, gateway = served
    for line in (
        *("systems", "gateways", "search H7 --type future", "products", f"auxiliary {ES}", f"instruments {ES}"),
        *("tick-table x", f"volume-at-price {ES}"),
        *(f"bars {ES} {tmp_path}/b.csv --start 2027-01-01 --end 2027-01-01 --size {s}" for s in ("1m", "1t")),
    ):
        name, *arguments = line.split()
        CliRunner().invoke(app, ["rithmic", name, str(config), *arguments], catch_exceptions=False)
    rig = rig(symbols=[ES, "front:NQ@CME", "underlying:ESH7@CME"], bars=["1m", "5t"]).live()
    rig.until(lambda: rig.requests(TEMPLATES[204]) and rig.requests(TEMPLATES[113]))

    theirs = {
        name: kind
        for module in vars(protocol_buffers).values()
        for name, kind in getattr(module, "__dict__", {}).items()
    }
    parsed = set()
    for payload in (*gateway.requests, *rig.gateway.requests):
        ours = decode(payload)
        if kind := theirs.get(ours.DESCRIPTOR.name):
            message = kind.FromString(payload[4:])
            assert len(UnknownFieldSet(message)) == 0
            assert MessageToDict(message) == MessageToDict(ours)
            parsed.add(ours.template_id)
    assert parsed >= {10, 12, 14, 16, 18, 100, 109, 111, 113, 115, 117, 121, 200, 202, 206}
