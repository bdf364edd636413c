"""A Lightspeed feed's one process."""

from fh.lightspeed.session import LightspeedSession
from fh.lightspeed.settings import LightspeedFeed
from fh.session.feed import run_feed
from fh.worker import Worker


def run(worker: Worker) -> None:
    assert isinstance(worker.settings, LightspeedFeed)
    run_feed(worker, LightspeedSession(worker.settings, worker.become_writer()))
