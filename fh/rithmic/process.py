"""The process of a Rithmic feed."""

from fh.process.worker import Worker
from fh.rithmic.history.live_bars import LiveBars
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.ticker.session import Ticker
from fh.session.process import run_feed


def run(worker: Worker) -> None:
    settings = worker.settings
    assert isinstance(settings, RithmicFeed)
    ticker = Ticker(settings, worker.become_writer())
    history = [LiveBars(ticker)] if settings.bars else []
    run_feed(worker, ticker, *history)
