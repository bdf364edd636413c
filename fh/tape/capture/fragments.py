"""Joins IP fragments. A sender soon reuses its identifiers, so a piece that is not joined promptly is let go."""

from dataclasses import dataclass, field

MAX_UNFINISHED = 256
MAX_BYTES = 65535
MAX_AGE_NS = 100_000_000
MAX_AGE_FRAMES = 32768  # half of the identifiers


@dataclass
class _Unfinished:
    ts: int
    frame_number: int
    pieces: dict[int, tuple[bytes, bool]] = field(default_factory=dict)  # by offset: the bytes, and whether more follow
    size: int = 0
    is_suspect: bool = False


class Fragments:
    def __init__(self) -> None:
        self._unfinished: dict[object, _Unfinished] = {}
        self._begun = self._joined = 0

    @property
    def orphans(self) -> int:
        """How many datagrams are still short of a piece, or were when they were let go."""
        return self._begun - self._joined

    def add(
        self, key: object, ts: int, frame_number: int, offset: int, piece: tuple[bytes, bool], is_suspect: bool
    ) -> tuple[bytes, bool]:
        """The datagram once it is whole, and until then nothing; and whether any of its pieces was suspect."""
        held = self._unfinished.get(key)
        if (
            held is None
            or abs(ts - held.ts) > MAX_AGE_NS
            or frame_number - held.frame_number > MAX_AGE_FRAMES
            or held.pieces.get(offset, piece) != piece
            or held.size > MAX_BYTES
        ):
            self._unfinished.pop(key, None)
            held = self._unfinished[key] = _Unfinished(ts, frame_number)
            self._begun += 1
            if len(self._unfinished) > MAX_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
        if offset not in held.pieces and piece[0]:
            held.pieces[offset] = piece
            held.size += len(piece[0])
            held.is_suspect |= is_suspect
        # Pieces that overlap, or that add up to another size than the UDP header gives, are not of one datagram.
        if 0 not in held.pieces or held.size != int.from_bytes(held.pieces[0][0][4:6]):
            return b"", False
        whole, more = bytearray(), True
        while more and len(whole) in held.pieces:
            body, more = held.pieces[len(whole)]
            whole += body
        if more or len(whole) != held.size:
            return b"", False
        del self._unfinished[key]
        self._joined += 1
        return bytes(whole), held.is_suspect
