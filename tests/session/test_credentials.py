import pytest

from fh.config.settings import Address, Secret
from fh.lightspeed.settings import LightspeedFeed
from fh.session.credentials import redact, reveal
from fh.session.protocol import SessionError


def test_a_secret_is_hidden_whole_however_it_is_echoed():
    assert redact("Bob, BOB.1_x, bob.1 x, bobs1 x", ["bob", "", "bob.1 x"]) == "***, ***, ***, ***s1 x"


def test_a_secret_is_read_and_checked_each_time(tmp_path):
    path = tmp_path / "password"
    login = {"address": Address("127.0.0.1", 1), "user": Secret("trader"), "password": Secret(file=path)}
    settings = LightspeedFeed(symbols=("A@INET",), **login)
    with pytest.raises(SessionError, match="password: cannot read"):
        reveal(settings, "password")
    path.write_text("hunter|2")
    with pytest.raises(SessionError, match="password: must be printable") as refused:
        reveal(settings, "password")
    assert "hunter" not in str(refused.value)
    path.write_text("hunter2")
    assert reveal(settings, "password") == "hunter2"
