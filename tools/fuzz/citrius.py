"""Citrius's datagrams, the frames that XDP brings them in, and its book server's replies."""

import itertools
import random
from contextlib import suppress

import numpy as np

from fh.citrius.multicast.xdp.ring import payload_size
from fh.citrius.wire import messages as m
from fh.citrius.wire import rpc
from fh.session.protocol import SessionError
from fh.sim.citrius.listings import new_listing
from tests.support import captures
from tests.support.citrius import BUY, SECOND, SOURCE, START, ServedRig, add, catalog_reply, describe, started
from tools.fuzz.mutation import Outcomes, check_sound, mutate, pick

AT_IP, AT_UDP, AT_PAYLOAD = 14, 34, 42


def blocks(rng: random.Random) -> Outcomes:
    """Each block is numbered as the next before it is damaged, so that most get as far as the books."""
    feed_format = rng.choice(("depth", "depth", "consolidated"))
    rig = started(format=feed_format, participant_quotes=feed_format == "consolidated", max_orders=100, max_levels=4)
    listing = new_listing("ACME", 1, feed_format, rng)
    corpus = [listing.step(rig.now) for _ in range(300)] + [add(n, str(n)) for n in range(1, 90)] + [describe()] * 5
    corpus += [
        kind.pack(**{"book_id": 1} if "book_id" in kind.fields.names else {}) for kind in m.MESSAGES.values()
    ] * 3
    channel, index = rig.engine.publisher.segment.region("channels")[0], np.zeros((1, 4), np.int64)
    with suppress(GeneratorExit):
        for count in itertools.count():
            seq, messages = int(channel["next_seq"]), rng.choices(corpus, k=pick(rng, (1, 2, 3, 4)))
            block = m.pack_block(int(channel["source_id"]), seq, rig.now, messages)
            start = pick(rng, (0, m.BLOCK.size, m.BLOCK.size))
            data = np.frombuffer(mutate(rng, block, start=start), np.uint8).copy()
            index[0] = rng.random() < 0.5, 0, len(data), rig.now
            rig.engine.receive_many(data, index)
            rig.wait(pick(rng, (1000, SECOND // 200)))
            if count % 200 == 0:
                check_sound(rig.feed)
            yield "refused or held" if int(channel["next_seq"]) == seq else "delivered"
    rig.wait(31 * SECOND)
    rig.source, rig.seq = SOURCE + 1000, 1
    rig.send(START, describe(), add(1) if feed_format == "depth" else m.BID.pack(book_id=1, size=100, price="10"))
    assert rig.book()["bids"][0][:2] == ["10", "100"], "the channel is wedged"


def xdp_frames(rng: random.Random) -> Outcomes:
    """Most have their checksums made right again, or few would get any further."""
    corpus = [captures.ethernet(captures.checksummed(rng.randbytes(size))) for size in (*range(80), 1471, 1472)]
    while True:
        frame = bytearray(mutate(rng, pick(rng, corpus), start=AT_IP))
        if len(frame) >= AT_PAYLOAD and (choice := rng.random()) < 0.8:
            frame[24:26] = bytes(2)
            frame[24:26] = (0xFFFF - captures.word_sum(frame[AT_IP:AT_UDP])).to_bytes(2)
            if choice < 0.5:
                frame[40:42] = bytes(2)
                unfinished, whole = _udp_sums(frame)
                frame[40:42] = pick(rng, (0, unfinished, 0xFFFF - whole)).to_bytes(2)
        is_virtual = rng.random() < 0.5
        size = payload_size(bytes(frame), len(frame), is_virtual)
        assert size == _plain_payload_size(frame, is_virtual), frame.hex()
        yield "refused" if size < 0 else "accepted"


def _udp_sums(frame: bytearray) -> tuple[int, int]:
    """Of the pseudo-header, and of that with the datagram."""
    pseudo_header = frame[26:AT_UDP] + b"\0" + frame[23:24] + frame[38:40]
    datagram = frame[AT_UDP : AT_UDP + int.from_bytes(frame[38:40])]
    return captures.word_sum(pseudo_header) or 0xFFFF, captures.word_sum(pseudo_header + datagram)


def _plain_payload_size(frame: bytearray, is_virtual: bool) -> int:
    end, given = AT_UDP + int.from_bytes(frame[38:40]), int.from_bytes(frame[40:42])
    if not AT_PAYLOAD <= end <= AT_IP + int.from_bytes(frame[16:18]) <= len(frame):
        return -1
    unfinished, whole = _udp_sums(frame)
    is_whole = not given or not whole or (is_virtual and given == unfinished)
    return end - AT_PAYLOAD if is_whole and not captures.word_sum(frame[AT_IP:AT_UDP]) else -1


def book_server(rng: random.Random) -> Outcomes:
    books = {f"S{number}": number for number in range(1, 201)}
    entries = [{"order_id": n, "side": BUY + n % 2, "size": 9, "price": n, "nbbo": 0x44 * (n < 3)} for n in range(1, 5)]
    participants = {"tail": rpc.PARTICIPANT_STATUS.pack(participant=5, upper_price=9, trading_status=1), "count": 1}
    snapshots: dict[tuple[int, int], bytes] = {}  # packing one takes longer than reading it
    while True:
        rig = ServedRig(
            format=rng.choice(("depth", "consolidated")), max_instruments=256, event_ring=1024, update_ring=1024
        )
        rig.heartbeat()
        rig.wait()
        request, _ = rig.asked(books)
        login = rpc.LOGIN_REPLY.pack(licence=9) + rpc.DESCRIPTION.pack(
            status=2, a_port=1, **vars(rpc.FeedKind.of(rig.settings))
        )
        rig.client.on_disconnect = rig.client.on_login = lambda *_: None  # the requests stay open
        for symbol, book_id in books.items():
            if (request, book_id) not in snapshots:
                replies = rig.snapshot(request, 0, *entries, symbol=symbol, book_id=book_id, **participants)
                snapshots[request, book_id] = b"".join(replies)
            rig.client.established, outcome = book_id % 20 != 0, "accepted"
            try:
                rig.client.on_data(mutate(rng, snapshots[request, book_id] if rig.client.established else login), 1, 0)
            except SessionError:
                outcome = "refused"
            rig.client._partial = b""
            if book_id % 10 == 0:
                with suppress(ValueError):
                    rpc.catalog_entries(mutate(rng, catalog_reply(request, {symbol: book_id, "NEW": 999})))
            yield outcome
        check_sound(rig.feed)
