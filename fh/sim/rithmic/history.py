"""The simulated history plant, as one client sees it. It cuts replays in both of the real one's ways."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any

from fh.enums import BarUnit
from fh.rithmic.connection.schema import TEMPLATES, Message, pb
from fh.rithmic.history.bars import BAR_TYPES
from fh.rithmic.settings import BarSize
from fh.sim.rithmic import tape
from fh.sim.rithmic.client import Client
from fh.sim.rithmic.replies import NO_DATA, OK, UNKNOWN_SYMBOL, Violation, need

ROWS_PER_TURN = 200
MAX_UNSENT_BYTES = 1 << 20
END_OF_TIME = 2**31 - 1


@dataclass
class _Replay:
    request: Message
    rows: Iterator[dict[str, Any]]
    sent: int = 0
    paused: bool = False

    @property
    def key(self) -> str:
        return f"key-{id(self)}"


@dataclass
class _Stream:
    bars: Iterator[tape.Bar]
    coming: tape.Bar | None


class HistoryPlant:
    def __init__(self, peer: Client) -> None:
        self.streams: dict[tuple[str, str, BarSize], _Stream] = {}
        self._peer = peer
        self._replays: list[_Replay] = []
        self.handlers: dict[type, Callable[[Message], None]] = {
            **dict.fromkeys((pb.RequestTimeBarUpdate, pb.RequestTickBarUpdate), self._subscribe),
            **dict.fromkeys((pb.RequestTimeBarReplay, pb.RequestTickBarReplay), self._replay),
            pb.RequestVolumeProfileMinuteBars: self._replay,
            pb.RequestResumeBars: self._resume,
        }

    def on_tick(self, now: float) -> None:
        for (symbol, exchange, size), stream in self.streams.items():
            while stream.coming and stream.coming[0] <= now:
                kind = pb.TimeBar if size.timed else pb.TickBar
                self._peer.send(kind(symbol=symbol, exchange=exchange, type=BAR_TYPES[size.unit], **stream.coming[1]))
                stream.coming = next(stream.bars, None)
        for replay in list(self._replays):
            if not replay.paused and len(self._peer.outgoing) < MAX_UNSENT_BYTES:
                self._continue(replay)

    def _is_known(self, request: Message) -> bool:
        need(request, "symbol", "exchange")
        known = f"{request.symbol}@{request.exchange}" in self._peer.gateway.contracts
        if not known:
            self._peer.reply(request, UNKNOWN_SYMBOL)
        return known

    def _subscribe(self, request: Message) -> None:
        need(request, "request")
        key = request.symbol, request.exchange, _size(request)
        if not self._is_known(request):
            return
        if request.request == pb.UNSUBSCRIBE:
            self.streams.pop(key, None)
        elif key in self.streams:
            raise Violation("these bars are already subscribed to")
        else:
            bars = tape.bars(request.symbol, key[2], int(self._peer.now), END_OF_TIME)
            self.streams[key] = _Stream(bars, next(bars, None))
        self._peer.reply(request)

    def _replay(self, request: Message) -> None:
        need(request, "start_index", "finish_index")
        size = _size(request)
        if self._is_known(request):
            self._replays.append(_Replay(request, islice(self._rows(request, size), self._peer.manners.replay_cap)))

    def _rows(self, request: Message, size: BarSize) -> Iterator[dict[str, Any]]:
        start, end = request.start_index, request.finish_index
        if size.dated:
            try:
                start, end = (int(datetime.strptime(f"{date}Z", "%Y%m%d%z").timestamp()) for date in (start, end))
            except ValueError:
                return
        for number, (second, row) in enumerate(tape.bars(request.symbol, size, start, end)):
            if isinstance(request, pb.RequestVolumeProfileMinuteBars):
                volumes = tape.profile(request.symbol, second)
                at_bid, at_ask = zip(*volumes.values(), strict=True)
                row |= self._peer.manners.sized(profile_bid_volume=at_bid, profile_ask_volume=at_ask)
                row["profile_price"] = list(volumes)
            else:
                row["type"] = request.bar_type
            if number == 0 and not size.timed:  # the first row claims to open with the window
                row["data_bar_ssboe"][0], row["data_bar_usecs"][0] = start, 0
            yield row | {"symbol": request.symbol, "exchange": request.exchange}

    def _continue(self, replay: _Replay) -> None:
        request = replay.request
        for _ in range(ROWS_PER_TURN):
            if (row := next(replay.rows, None)) is None:
                manners = self._peer.manners
                code = manners.replay_cap_code if replay.sent == manners.replay_cap else OK
                self._peer.reply(request, code if replay.sent else NO_DATA)
                self._replays.remove(replay)
                return
            self._peer.row(request, **row)
            replay.sent += 1
            if replay.sent % self._peer.manners.replay_pause == 0:
                replay.paused = True
                self._peer.send(TEMPLATES[request.template_id + 1](user_msg=request.user_msg, request_key=replay.key))
                return

    def _resume(self, request: Message) -> None:
        for replay in self._replays:
            if replay.paused and replay.key == request.request_key:
                replay.paused = False
                self._peer.reply(request)
                return
        raise Violation("no replay is waiting under that key")


def _size(request: Message) -> BarSize:
    with suppress(ValueError):
        if isinstance(request, pb.RequestVolumeProfileMinuteBars):
            return BarSize.parse(f"{request.bar_type_period}m")
        need(request, "bar_type")
        timed = isinstance(request, pb.RequestTimeBarUpdate | pb.RequestTimeBarReplay)
        period = request.bar_type_period if timed else int(request.bar_type_specifier)
        for size in (BarSize(period, unit) for unit in BarUnit):
            if period > 0 and size.timed == timed and BAR_TYPES[size.unit] == request.bar_type:
                return size
    raise Violation("a bar's period must be a positive number")
