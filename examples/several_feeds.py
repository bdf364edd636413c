"""Follow the quotes and trades of every feed, in asyncio: python several_feeds.py demo"""

import asyncio
import sys

import fh


async def quotes(market: fh.Market) -> None:
    async for update in market.updates():
        print(update.feed, update.symbol, update.state.name, update.bid, update.ask, flush=True)


async def trades(market: fh.Market) -> None:
    async for trade in market.trades():
        print(trade.feed, trade.symbol, "traded", trade.float_size, "at", trade.float_price, flush=True)


async def main() -> None:
    with fh.attach(sys.argv[1], timeout=10) as market:
        await asyncio.gather(quotes(market), trades(market))


asyncio.run(main())
