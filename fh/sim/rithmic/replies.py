"""What the simulated plants share: reply codes, and checks on requests."""

from fh.rithmic.connection.schema import Message

OK = ("0",)
NO_DATA = ("7", "no data")
DENIED = ("13", "permission denied")
UNKNOWN_SYMBOL = ("7", "reference data not available")


class Violation(Exception):
    """The client broke the protocol."""

    def __init__(self, text: str, code: str = "1") -> None:
        super().__init__(text)
        self.code = code


def need(request: Message, *fields: str) -> None:
    if missing := [name for name in fields if not request.HasField(name)]:
        raise Violation(f"template {request.template_id} lacks {', '.join(missing)}")
