import pytest

from fh.citrius.book_server import receiver_link
from fh.citrius.settings import Channel
from fh.citrius.wire import rpc
from fh.config.settings import Address
from fh.session.protocol import SessionError
from fh.session.retry.logins import Retry
from tests.support.citrius import SERVER, small_settings

KIND = {"quote_source": 3, "instrument": 1, "format": 2}
LINES = {"a_host": 0xEF000001, "a_port": 4, "b_host": 0xEF000002, "b_port": 9}
ACCEPTED = rpc.LOGIN_REPLY.pack(request=1, status=rpc.INCOMPLETE, licence=rpc.VALID_LICENCE)


def description(feed_id=1, layout=rpc.DESCRIPTION, status=rpc.COMPLETE, **fields):
    return layout.pack(request=1, status=status, feed_id=feed_id, **KIND | LINES | fields)


def connected(**settings):
    packets = []
    client = receiver_link.LinkedClient(
        small_settings(**{"book_server": SERVER, "quote_source": "tvitch", "lines": ()} | settings), packets.append
    )
    client.on_connect(0)
    return client, packets


def test_nothing_follows_the_login_until_the_last_description():
    client, packets = connected()
    assert client.outgoing == b"\x08\x01\x07\0\0\0\x01" + b"demo".ljust(128, b"\0") + b"hunter2".ljust(128, b"\0")
    client.outgoing.clear()
    request = receiver_link.REQUEST + rpc.book_request(5, 1, [1])
    for byte in ACCEPTED + description(1, rpc.SHORT_DESCRIPTION, rpc.INCOMPLETE) + description(2, price_cipher=7):
        client.on_packet(request)
        client.on_data(bytes([byte]), 0, 0)
    assert (client.outgoing, client.idle_limit()) == (b"", None)
    lines = {"a": Address("239.0.0.1", 4), "b": Address("239.0.0.2", 9)}
    assert receiver_link.read_channels(packets[-1]) == {1: Channel(**lines), 2: Channel(**lines, price_cipher=7)}
    client.on_packet(request)
    assert (client.outgoing, client.idle_limit()) == (request[1:], SERVER.timeout)


@pytest.mark.parametrize("licence", [status for status in range(14) if status != rpc.VALID_LICENCE])
def test_each_refusal_is_named_and_only_wrong_credentials_can_be_final(licence):
    with pytest.raises(SessionError, match=r"login refused: \w+ \w+") as refusal:
        connected()[0].on_data(rpc.LOGIN_REPLY.pack(licence=licence), 0, 0)
    retry = Retry.SOON if licence in (0, 10, 12) else Retry.CREDENTIALS if licence in (1, 2) else Retry.LATER
    assert refusal.value.retry is retry
    assert ("licence status" in str(refusal.value)) == (licence in (0, 13))


@pytest.mark.parametrize("code", rpc.ErrorCode)
def test_each_error_is_named(code, caplog):
    client, _ = connected()
    client.on_data(ACCEPTED + description(), 0, 0)
    try:
        client.on_data(rpc.ERROR.pack(request=5, status=rpc.COMPLETE, code=code), 0, 0)
        said = caplog.text
    except SessionError as error:
        said = str(error)
    assert rpc.ERRORS[code] in said


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"format": "nbbo"}, "does not offer tvitch/equities/nbbo; it offers tvitch/equities/depth, 77/options/depth"),
        ({"channels": (5,)}, "no channel 5 of tvitch/equities/depth; it has 1"),
    ],
)
def test_a_feed_that_is_not_offered_gives_those_that_are(settings, words):
    offers = description(status=rpc.INCOMPLETE) + description(2, quote_source=77, instrument=2)
    with pytest.raises(SessionError, match=words):
        connected(**settings)[0].on_data(ACCEPTED + offers, 0, 0)


@pytest.mark.parametrize(
    "data", [b"HTTP/1.1 400" + bytes(30_000), bytes(8), description(), ACCEPTED + b"\x0a\0\x08\0\0\0\0\x02"]
)
def test_nonsense_ends_the_connection(data):
    with pytest.raises(SessionError):
        connected()[0].on_data(data, 0, 0)
