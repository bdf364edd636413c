"""The compiled path: that it reads as protobuf does, and that it stays out of the interpreter."""

import random
import sys

import pytest
from websockets.frames import Frame, Opcode

from fh.rithmic.connection.framing import encode
from fh.rithmic.connection.schema import pb
from fh.rithmic.ticker.pushes.protobuf import HOT, NAMES, Push
from fh.sim.check import differences
from tests.rithmic.rig import CONTRACT, ES, brief
from tools.fuzz.mutation import mutate
from tools.fuzz.pushes import check_against_protobuf, some_push

GROUP = b"\x0b\x08\x01\x0c"  # field 1, holding a number


def as_fixed_32(number):
    """A field of a wire type that no template has. Like all of Rithmic's, its tag takes three bytes."""
    tag = number << 3 | 5
    return bytes([tag & 0x7F | 0x80, tag >> 7 & 0x7F | 0x80, tag >> 14, 1, 0, 0, 0])


def quote(**fields):
    return pb.BestBidOffer(**CONTRACT, presence_bits=1, bid_price=7, **fields)


def test_every_valid_message_is_read_as_protobuf_reads_it():
    rng, push = random.Random(0), Push()
    assert all(check_against_protobuf(push, some_push(rng)) for _ in range(1000))


def test_a_damaged_message_is_declined_or_read_as_protobuf_reads_it():
    rng, push = random.Random(1), Push()
    originals = [some_push(rng) for _ in range(100)]
    assert 500 < sum(check_against_protobuf(push, mutate(rng, rng.choice(originals))) for _ in range(3000)) < 2500


def test_a_long_message_is_read_and_so_is_the_next():
    push = Push()
    for count in (20_000, 3):
        assert check_against_protobuf(push, encode(pb.OrderBook(bid_size=range(count)), prefixed=False))


def test_every_field_that_is_kept_is_in_the_schema():
    assert set(NAMES) - {field.name for kind in HOT for field in kind.DESCRIPTOR.fields} == {"unused"}


def test_a_message_that_only_protobuf_can_read_is_not_lost(rig):
    rig = rig().live()
    trade = encode(pb.LastTrade(**CONTRACT, presence_bits=1, trade_price=5, trade_size=2), prefixed=False)
    assert Push().read(trade + GROUP) is None
    rig.events()
    rig.peer.socket.send(trade + GROUP)
    rig.settle()
    assert (brief(rig.events(), "kind", "price"), rig.report["unknown_fields"]) == ([("trade", "5")], 1)


def test_a_message_that_only_protobuf_can_read_may_not_lose_a_field_either(rig):
    rig = rig(book="top").live()
    rig.peer.socket.send(encode(quote(), prefixed=False) + GROUP + as_fixed_32(pb.BestBidOffer.BID_SIZE_FIELD_NUMBER))
    assert "a message has a field that cannot be read" in rig.problem()
    assert rig.book()["reason"] == "malformed"


def test_a_name_must_match_exactly(rig):
    rig = rig().live()
    names = (("ESH7", "CME\0"), ("ESH", "7@CME"), ("ESH7@CME", ""), ("E" * 100, "CME"), ("", ""))
    assert rig.push(*(pb.LastTrade(symbol=s, exchange=e, presence_bits=1, trade_size=1) for s, e in names)) == []
    assert rig.report["unknown_books"] == len(names)


@pytest.mark.parametrize("book", ["orders", "levels", "top"])
def test_a_read_makes_the_same_calls_in_python_however_many_pushes_it_has(rig, book):
    rig = rig(book=book, manners={"splits_events": True, "ends_events": True, "previous_price": "true"}).live()
    contract = rig.gateway.contracts[ES].fork()

    def calls_for(steps):
        pushes = [push for _ in range(steps) for _, push in contract.step(contract.seq + 1, rig.now)]
        data = b"".join(Frame(Opcode.BINARY, encode(push, prefixed=True)).serialize(mask=False) for push in pushes)
        calls = []
        sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
        try:
            rig.ticker.on_data(data, int(rig.now * 1e9), rig.now)
        finally:
            sys.setprofile(None)
        return calls

    calls_for(50)  # the first batch of levels sets a deadline
    assert calls_for(5) == calls_for(300)
    assert differences(rig.feed, {ES: contract.expected(book)}) == []


@pytest.mark.parametrize(
    ("book", "message", "field"),
    [
        ("top", quote(), "bid_size"),
        ("top", pb.BestBidOffer(**CONTRACT), "clear_bits"),
        ("levels", pb.OrderBook(**CONTRACT, update_type=pb.OrderBook.SOLO, bid_price=[7], bid_size=[0]), "bid_size_64"),
        ("orders", pb.DepthByOrder(**CONTRACT), "sequence_number"),
    ],
)
def test_a_book_leaves_live_if_a_field_that_it_needs_has_another_wire_type(rig, book, message, field):
    rig = rig(book=book).live()
    rig.events()
    rig.peer.socket.send(encode(message, prefixed=False) + as_fixed_32(message.DESCRIPTOR.fields_by_name[field].number))
    rig.settle()
    assert brief(rig.events()[:1], "kind", "code") == [("state", "stale")]
    assert (rig.report["malformed"], rig.report["connections"]) == (1, 1)
    rig.assert_right()


def test_a_field_that_no_book_needs_may_have_any_wire_type(rig):
    rig = rig(book="top").live()
    strange = as_fixed_32(pb.BestBidOffer.BID_TIME_FIELD_NUMBER) + as_fixed_32(199_999)
    rig.peer.socket.send(encode(quote(bid_size=2), prefixed=False) + strange)
    rig.settle()
    assert (rig.book()["state"], rig.book()["bids"], rig.report["unknown_fields"]) == ("live", [["7", "2", 0]], 2)


@pytest.mark.parametrize("part", [{"symbol": "ESH7"}, {"exchange": "CME"}, {"symbol": "", "exchange": "CME"}])
def test_an_update_that_names_no_contract_could_be_for_any_book(rig, part):
    rig = rig(book="top").live()
    rig.peer.send(pb.BestBidOffer(**part, clear_bits=3))
    assert "an update names no contract" in rig.problem()
    assert (rig.book()["reason"], rig.report["malformed"]) == ("malformed", 1)
    rig.assert_right()
