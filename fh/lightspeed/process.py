"""A Lightspeed feed's one process."""

from fh.lightspeed.session import LightspeedSession
from fh.lightspeed.settings import LightspeedFeed
from fh.process.worker import Worker
from fh.session.process import run_feed


def run(worker: Worker) -> None:
    assert isinstance(worker.settings, LightspeedFeed)
    run_feed(worker, LightspeedSession(worker.settings, worker.become_writer()))
