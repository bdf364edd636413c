"""A BO feed's one process."""

from fh.bo.session import BoSession
from fh.bo.settings import BoFeed
from fh.process.worker import Worker
from fh.session.process import run_feed


def run(worker: Worker) -> None:
    assert isinstance(worker.settings, BoFeed)
    run_feed(worker, BoSession(worker.settings, worker.become_writer()))
