"""One line damages a number now and then, while the other is sound, late, lossy or dead."""

import random

import numpy as np

from fh import Kind, State
from fh.citrius.wire import messages as m
from fh.sim.citrius.line import FAULTS_APART, MISNUMBERINGS
from tests.support.citrius import MS, SOURCE, A, B, started, trade


def quote(number):
    """It makes its book whole, and its size says what its true number is."""
    return m.TOP.pack(book_id=1, nbbo=0x44, bid_size=number, bid_price="9", ask_size=1, ask_price="11")


def blocks(rng, bursts):
    """A line's own cut of the messages. A burst of none is a heartbeat."""
    for sent, numbers in bursts:
        while True:
            count = rng.randint(1, 5)
            yield sent, numbers.start, [quote(number) for number in numbers[:count]]
            numbers = numbers[count:]
            if not numbers:
                break


def arrivals(rng, now, other_loss, lags):
    bursts, seq, calm_until = [], 3, 0
    for _ in range(40):
        now += rng.choice((MS // 10, MS, 20 * MS))
        bursts.append((now, range(seq, seq := seq + rng.randint(0, 10))))
    for line in (A, B):
        for sent, seq, quotes in blocks(rng, bursts):
            is_lost, error = line == B and rng.random() < other_loss, 0
            if line == A and seq > calm_until and rng.random() < 0.2:
                is_lost, error = bool(other_loss) and rng.random() < 0.3, rng.choice(MISNUMBERINGS)
                calm_until = seq + FAULTS_APART
            if not is_lost:
                messages, kind = (quotes, 0) if quotes else ([m.HEARTBEAT.pack()], m.Transmission.UNSEQUENCED)
                yield sent + lags[line], line, m.pack_block(SOURCE, (seq + error) % 2**64, sent, messages, kind)


def was_live(events):
    """For each event, whether the last state before it was live."""
    latest = np.maximum.accumulate(np.where(events["kind"] == Kind.STATE, np.arange(len(events)), -1))
    return (latest < 0) | (events["code"][latest] == State.LIVE)


def run(seed):
    rng, rig = random.Random(seed), started(format="nbbo")
    other_loss, lags = rng.choice((0, 0.05, 1)), rng.sample((0, rng.choice((1, MS, 30 * MS))), 2)
    for at, line, datagram in sorted(arrivals(rng, rig.now, other_loss, lags), key=lambda arrival: arrival[0]):
        rig.wait(max(0, at - rig.now))
        rig.datagram(line, datagram)
    rig.wait()
    updates = rig.updates.poll()
    is_live, numbers = (updates["state"] == State.LIVE) & (updates["bid_size"][:, 0] > 0), updates["bid_size"][:, 0]
    assert (np.diff(numbers[is_live]) >= 0).all(), seed  # no old quote comes back
    events = rig.polled(Kind.QUOTE, Kind.GAP, Kind.STATE)
    is_quote = events["kind"] == Kind.QUOTE
    assert (np.diff(events["size"])[is_quote[1:] & is_quote[:-1] & was_live(events)[1:]] == 1).all(), seed
    assert other_loss or max(lags) > MS or rig.report["gaps"] == 0, seed
    return is_live.sum()


def test_a_live_book_misses_no_message_and_gets_none_out_of_turn():
    assert sum(run(seed) for seed in range(150)) > 3000


def test_beside_a_sound_line_damaged_numbers_cost_nothing_even_in_a_flood():
    """A flood has one vendor's time on many blocks, and each line is read far ahead of the other in turn."""
    messages = [trade(number) for number in range(603)]
    for seed in range(60):
        rng, rig, queues, calm_until = random.Random(seed), started(event_ring=4096), {A: [], B: []}, 0
        for line, queue in queues.items():
            seq = 3
            while block := messages[seq : seq + rng.randint(1, 12)]:
                error = rng.choice(MISNUMBERINGS) if line == A and seq > calm_until and rng.random() < 0.3 else 0
                calm_until = seq + FAULTS_APART if error else calm_until
                queue.append((seq, m.pack_block(SOURCE, (seq + error) % 2**64, rig.now, block)))
                seq += len(block)
        while waiting := [line for line, queue in queues.items() if queue]:
            line = min(waiting, key=lambda line: queues[line][0][0] + rng.randrange(150))
            for _ in range(min(rng.randint(1, 32), len(queues[line]))):
                rig.datagram(line, queues[line].pop(0)[1])
        rig.wait()
        rig.heartbeat(B, seq=603)
        rig.wait()
        assert (rig.polled(Kind.TRADE)["size"].tolist(), rig.why()) == (list(range(3, 603)), None), seed
