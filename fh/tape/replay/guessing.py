"""What a capture with no config can tell of itself: its format, and which destinations are its two lines."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from fh.citrius.settings import Channel, CitriusFeed, Format
from fh.citrius.wire import messages
from fh.config.settings import Address
from fh.errors import Error
from fh.tape.capture.datagrams import Batch, destination_text

LOOK_AHEAD = 200_000  # datagrams, to learn the feed's format
UNMARKED_QUOTES = 1000
FORMATS: dict[int, Format] = {
    **{layout.number: "depth" for layout in messages.ORDER_KINDS},
    messages.BID.number: "bbo",
    messages.ASK.number: "bbo",
    messages.TOP.number: "consolidated",
}
ANY_LINES = (Channel(a=Address("0.0.0.0", 1), b=Address("0.0.0.0", 2)),)
SAMPLE = 200  # datagrams of each destination, to see whether it is Citrius, and whether two are a pair
ENOUGH = 5


def guess_settings(batches: Iterable[Batch]) -> CitriusFeed:
    """From the first message that changes a book."""
    found: Format | None = None
    has_options = False
    unmarked = 0  # quotes of NBBO status 0, which a consolidated feed has too
    blocks = (block for batch in batches for block in _blocks(batch, batch.rows))
    for _, block_messages in itertools.islice(blocks, LOOK_AHEAD):
        for message in block_messages:
            has_options |= message[0] == messages.OPTION.number
            if message[0] == messages.TOP.number and message[11:12] == b"\0":
                unmarked += 1
            else:
                found = found or FORMATS.get(message[0])
        if found or unmarked > UNMARKED_QUOTES:
            break
    found = found or ("bbo" if unmarked else "depth")
    return CitriusFeed(format=found, instrument="options" if has_options else "equities", lines=ANY_LINES)


class LineFinder:
    """The first two Citrius destinations are lines A and B, if they carry the same messages."""

    def __init__(self, name: str) -> None:
        self.lines: dict[int, int] = {}  # by destination
        self._name = name
        self._is_pair = False

    def look_at(self, batch: Batch) -> None:
        destinations = batch.rows["destination"]
        others = destinations[~np.isin(destinations, list(self.lines))]
        firsts = np.sort(np.unique(others, return_index=True)[1])
        for destination in others[firsts].tolist():
            if any(_blocks(batch, batch.rows[destinations == destination][:SAMPLE])):
                self.lines[destination] = len(self.lines)
        found = ", ".join(map(destination_text, self.lines))
        if len(self.lines) > 2:
            raise Error(f"{self._name} has more than two Citrius lines ({found}): pair them with --config")
        if len(self.lines) == 2 and not self._is_pair and self._differ(batch):
            raise Error(f"{self._name} has two Citrius channels ({found}), and not two lines of one: give a --config")

    def _differ(self, batch: Batch) -> bool:
        """By most of the messages that both have, since a few may be damaged; or by their sources all along."""
        a, b = (_numbered(batch, destination) for destination in self.lines)
        agree = [a[key] == b[key] for key in a.keys() & b.keys()]
        self._is_pair = sum(agree) >= ENOUGH and 2 * sum(agree) > len(agree)
        if min(len(a), len(b)) >= ENOUGH and not {source for source, _ in a} & {source for source, _ in b}:
            order = batch.rows["destination"][np.isin(batch.rows["destination"], list(self.lines))]
            return bool(np.count_nonzero(np.diff(order)) >= ENOUGH)  # at the same time, and not one after the other
        return len(agree) >= ENOUGH and 2 * sum(agree) < len(agree)


def _numbered(batch: Batch, destination: int) -> dict[tuple[int, int], bytes]:
    rows = batch.rows[batch.rows["destination"] == destination][:SAMPLE]
    return {
        (header["source"], header["seq"] + index): message
        for header, block_messages in _blocks(batch, rows)
        if header["transmission"] == messages.Transmission.ORIGINAL
        for index, message in enumerate(block_messages)
    }


def _blocks(batch: Batch, rows: np.ndarray) -> Iterator[tuple[dict[str, int], list[bytes]]]:
    for offset, size in rows[["offset", "size"]].tolist():
        payload = batch.data[offset : offset + size].tobytes()
        if messages.is_block(payload):
            try:
                yield messages.BLOCK.unpack(payload), list(messages.split_block(payload))
            except ValueError:
                continue
