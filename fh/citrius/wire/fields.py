"""Citrius messages as named fields: the slow, general path for tools, sessions and simulators."""

import struct
from decimal import Decimal
from itertools import accumulate
from typing import Any

HEADER = struct.Struct(">BH")  # type, size
PRICE = "IB"  # mantissa, decimal places


class Fields:
    """A run of big-endian fields, written as `name:format`. A bare `12x` is reserved space."""

    def __init__(self, spec: str) -> None:
        self.parts = [part.rpartition(":")[::2] for part in spec.split()]
        self._formats = {name: code for name, code in self.parts if name}
        self.struct = struct.Struct(">" + "".join(code for _, code in self.parts))
        self.names = tuple(self._formats)
        self.size = self.struct.size

    def unpack(self, data: bytes, offset: int = 0) -> dict[str, Any]:
        """Prices come back as Decimal, and text without its padding."""
        values = iter(self.struct.unpack_from(data, offset))
        fields: dict[str, Any] = {}
        for name, code in self._formats.items():
            value = next(values)
            if code == PRICE:
                value = Decimal(value).scaleb(-next(values))
            elif code.endswith("s"):
                value = value.rstrip(b" \0").decode("ascii", "backslashreplace")
            fields[name] = value
        return fields

    def pack(self, **fields: Any) -> bytes:
        """A field that is left out is zero. A price is anything that Decimal takes."""
        values: list[int | bytes] = []
        for name, code in self._formats.items():
            value = fields.pop(name, 0)
            if code == PRICE:
                price = Decimal(value)
                places = max(0, -int(price.as_tuple().exponent))
                values += (int(price.scaleb(places)), places)
            elif code.endswith("s"):
                values.append(value.encode().ljust(int(code[:-1])) if isinstance(value, str) else value or b"")
            else:
                values.append(value)
        if fields:
            raise TypeError(f"no such field: {', '.join(fields)}")
        return self.struct.pack(*values)


class Message:
    def __init__(self, number: int, name: str, spec: str = "") -> None:
        self.number = number
        self.name = name
        self.fields = Fields(spec)
        self.size = HEADER.size + self.fields.size

    def offsets(self) -> dict[str, int]:
        sizes = (struct.calcsize(f">{code}") for _, code in self.fields.parts)
        return dict(zip((name for name, _ in self.fields.parts), accumulate(sizes, initial=HEADER.size), strict=False))

    def unpack(self, message: bytes) -> dict[str, Any]:
        return self.fields.unpack(message, HEADER.size)

    def pack(self, tail: bytes = b"", /, **fields: Any) -> bytes:
        return HEADER.pack(self.number, self.size + len(tail)) + self.fields.pack(**fields) + tail
