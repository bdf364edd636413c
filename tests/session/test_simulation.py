"""BO and Lightspeed under the seeded simulation, and that it fails when a fix is undone."""

import pytest

from fh.bo.session import BoSession
from fh.enums import Reason
from fh.lightspeed.session import LightspeedSession
from fh.session import reconnecting
from fh.session.protocol import SessionError
from fh.session.retry.backoff import Schedule
from fh.session.retry.logins import LoginPolicy
from tools.simulation import WrongBook, bo, lightspeed


def nothing(*_):
    pass


def end_the_connection(_session, _instrument, reason, why):
    raise SessionError(why, reason=reason)


def take_silence_for_empty(session, now):
    for instrument in session._snapshots.take_finished(now, True):
        session.publisher.states.set_live(instrument)


def give_no_reason(session, instrument, _reason, why):
    reconnecting.ReconnectingSession.on_doubt(session, instrument, Reason.NONE, why)


def heed_only_new_listings(session, symbol, before, on_change=BoSession._on_listing_changed):
    if before is None:
        on_change(session, symbol, before)


UNDONE = {
    "missed trades leave no mark": (lightspeed, LightspeedSession, "note_subscribed", nothing, "missed"),
    "a slow book is taken for empty": (bo, BoSession, "_finish_snapshots", take_silence_for_empty, "as live"),
    "a price is left out": (bo, BoSession, "on_unfit_level", nothing, "as live"),
    "a new tick is dropped": (bo, BoSession, "_on_listing_changed", heed_only_new_listings, "old tick"),
    "a refused login is for ever": (lightspeed, LoginPolicy, "logged_in", nothing, "not healed"),
    "a refused symbol is for ever": (lightspeed, LightspeedSession, "retry", nothing, "not healed"),
    "an unlisted symbol is for ever": (bo, BoSession, "retry", nothing, "not healed"),
    "one book takes the others": (lightspeed, LightspeedSession, "on_doubt", end_the_connection, "no fault of its"),
    "a bad book loops": (lightspeed, Schedule, "wait", lambda *_: 0.1, "in a minute"),
    "a book has no reason": (bo, BoSession, "on_doubt", give_no_reason, "no reason"),
}


@pytest.mark.parametrize("source", [bo, lightspeed], ids=["bo", "lightspeed"])
def test_every_check_holds_under_seeded_manners_and_faults(source):
    assert sum(source.run(seed)["live_images"] for seed in range(40)) > 200


@pytest.mark.parametrize("source", [bo, lightspeed], ids=["bo", "lightspeed"])
def test_a_seed_replays_exactly(source):
    assert source.run(7) == source.run(7)


@pytest.mark.parametrize("name", UNDONE)
def test_the_simulation_fails_when_a_fix_is_undone(name, monkeypatch):
    source, owner, method, undone, complaint = UNDONE[name]
    monkeypatch.setattr(owner, method, undone)
    with pytest.raises(WrongBook, match=complaint):
        for seed in range(300):
            source.run(seed)
