"""The process of a Rithmic feed."""

from fh.rithmic.live_bars import LiveBars
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.ticker import Ticker
from fh.session.feed import run_feed
from fh.worker import Worker


def run(worker: Worker) -> None:
    settings = worker.settings
    assert isinstance(settings, RithmicFeed)
    ticker = Ticker(settings, worker.become_writer())
    history = [LiveBars(ticker)] if settings.bars else []
    run_feed(worker, ticker, *history)
