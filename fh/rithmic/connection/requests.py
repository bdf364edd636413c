"""A plant's requests: those that wait their turn, and the window of those that have been sent."""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fh.rithmic.connection.schema import Message
from fh.session.retry.window import RequestWindow

WINDOW = 64


class Refusal(NamedTuple):
    code: str  # empty if the server never answered
    text: str

    def __str__(self) -> str:
        return f"{self.text} (code {self.code})" if self.code else self.text


@dataclass
class Request:
    message: Message
    on_done: Callable[[Refusal | None], None] | None
    on_frame: Callable[[Message], None] | None
    grace: float  # seconds that it may take beyond the timeout


class Requests:
    """Each is known by a tag, which the server echoes on every frame of its reply."""

    def __init__(self, send: Callable[[Message], None], timeout: float) -> None:
        self._send = send
        self._timeout = timeout
        self._waiting: OrderedDict[str, Request] = OrderedDict()
        self._sent: dict[str, Request] = {}
        self._window: RequestWindow[str] = RequestWindow(WINDOW, timeout)
        self._numbers = itertools.count(1)

    def __contains__(self, tag: str) -> bool:
        return tag in self._sent or tag in self._waiting

    def add(self, request: Request, now: float, *, urgent: bool) -> str:
        tag = str(next(self._numbers))
        request.message.user_msg.append(tag)
        self._waiting[tag] = request
        self._waiting.move_to_end(tag, last=not urgent)
        self._fill_window(now)
        return tag

    def sent(self, tag: str) -> Request | None:
        return self._sent.get(tag)

    def forget(self, tag: str) -> None:
        """One that has been sent keeps its place in the window, since the server is still busy with it."""
        self._waiting.pop(tag, None)
        if request := self._sent.get(tag):
            request.on_done = request.on_frame = None

    def progress(self, tag: str, now: float) -> None:
        self._window.progress(tag, now + self._sent[tag].grace)

    def finish(self, tag: str, refusal: Refusal | None, now: float) -> None:
        self._window.close(tag, now)
        if (request := self._sent.pop(tag, None)) and request.on_done:
            request.on_done(refusal)
        self._fill_window(now)

    def expire(self, now: float) -> None:
        for tag in self._window.take_expired(now):
            self.finish(tag, Refusal("", f"no answer within {self._timeout + self._sent[tag].grace:g} s"), now)

    def clear(self) -> None:
        self._waiting.clear()
        self._sent.clear()
        self._window.clear()

    def _fill_window(self, now: float) -> None:
        while self._waiting and self._window.has_room:
            tag, request = self._waiting.popitem(last=False)
            self._sent[tag] = request
            self._window.sent(tag, now + request.grace)
            self._send(request.message)
