"""Reads the hot templates into arrays, by rules that it takes from the schema.

What it accepts, it reads as the protobuf library does. What it declines, the library must judge: other templates,
damage, and groups, which no template has.
"""

from cython import NULL, address, bint, cast, pointer, sizeof
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import FIELDS, KEPT_FOR_BYTES, RULE_BITS, Rule, resized
from cython.cimports.libc.stdint import UINT32_MAX, int32_t, int64_t, uint32_t, uint64_t
from cython.cimports.libc.stdlib import free
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.ringbuf.native import Bytes
from google.protobuf.descriptor import FieldDescriptor

from fh.rithmic.connection.schema import TEMPLATES, pb

HOT = (pb.LastTrade, pb.BestBidOffer, pb.OrderBook, pb.DepthByOrder, pb.DepthByOrderEndEvent)
NAMES = {field.name.lower(): field.value for field in globals()["Field"].__members__.values()}  # from the .pxd
TYPES = {
    FieldDescriptor.TYPE_INT32: (p.INT32, p.VARINT),
    FieldDescriptor.TYPE_UINT32: (p.UINT32, p.VARINT),
    FieldDescriptor.TYPE_UINT64: (p.UINT64, p.VARINT),
    FieldDescriptor.TYPE_BOOL: (p.BOOL, p.VARINT),
    FieldDescriptor.TYPE_ENUM: (p.ENUM, p.VARINT),
    FieldDescriptor.TYPE_DOUBLE: (p.DOUBLE, p.FIXED_64),
    FieldDescriptor.TYPE_STRING: (p.STRING, p.DELIMITED),
}


class Push:
    """The message that was parsed last. Its texts point into the bytes that it came from."""

    def __init__(self) -> None:
        self.template_tag = pb.Envelope.TEMPLATE_ID_FIELD_NUMBER << 3 | p.VARINT
        for kind in HOT:
            template_id = kind().template_id
            for field in kind.DESCRIPTOR.fields:
                rule = self._rule(template_id, field.number)
                rule.key = template_id << 32 | field.number
                rule.field = NAMES.get(field.name, NAMES["unused"])
                rule.type, rule.wire_type = TYPES[field.type]
                rule.is_repeated = not field.has_presence
                rule.members = (
                    sum([1 << number for number in field.enum_type.values_by_number]) if field.enum_type else 0
                )

    def __dealloc__(self) -> None:
        self._release()

    def read(self, payload: bytes) -> dict[str, list[int | bytes]] | None:
        """What `parse` makes of a message, to compare with the library. Each number is given as its 64 bits."""
        if not self.parse(payload, len(payload)):
            return None
        fields: dict[str, list[int | bytes]] = {}
        for field in TEMPLATES[self.template_id].DESCRIPTOR.fields:
            for index in range(self.counts[NAMES[field.name]] if field.name in NAMES else 0):
                values = fields.setdefault(field.name, [])
                if field.type == field.TYPE_STRING:
                    values.append(p.bytes_of(p.text_at(self, NAMES[field.name], index)))
                else:
                    values.append(p.number_at(self, NAMES[field.name], index))
        return fields

    def parse(self, payload: Bytes, length: int64_t) -> bint:
        """False if it declines. The template may come anywhere, and a field's type depends on it."""
        tag: uint64_t = 0
        value: uint64_t = 0
        template_id: uint32_t = 0
        at: Bytes = payload
        while at != payload + length:
            at = read_field(at, payload + length, address(tag), address(value))
            if at == NULL:
                return False
            if tag == self.template_tag:
                template_id = cast(uint32_t, value)
        return self._rule(template_id, self.template_tag >> 3).key != 0 and self.parse_as(template_id, payload, length)

    def parse_as(self, template_id: uint32_t, payload: Bytes, length: int64_t) -> bint:
        tag: uint64_t = 0
        value: uint64_t = 0
        if self.payload.length > KEPT_FOR_BYTES:
            self._release()
        memset(self.counts, 0, sizeof(self.counts))
        self.template_id, self.unknown_fields, self.has_lost_a_field = template_id, 0, False
        self.payload.start, self.payload.length = payload, length
        at: Bytes = payload
        while at != payload + length:
            at = read_field(at, payload + length, address(tag), address(value))
            if at == NULL:
                return False
            rule = self._rule(template_id, tag >> 3)
            if rule.key and tag & 7 == rule.wire_type:
                self._store(
                    rule, cast(uint64_t, at - value - payload) << 32 | value if rule.type == p.STRING else value
                )
            elif not (rule.is_repeated and tag & 7 == p.DELIMITED):
                self.unknown_fields += 1
                self.has_lost_a_field |= rule.field != p.UNUSED
            elif not self._unpack(rule, at - value, at):
                return False
        return True

    def _release(self) -> None:
        for field in range(FIELDS):
            free(self.values[field])
            self.values[field], self.rooms[field] = NULL, 0

    def _rule(self, template_id: uint64_t, number: uint64_t) -> pointer[Rule]:
        """Or else a free slot."""
        key: uint64_t = template_id << 32 | number
        slot: uint64_t = key * cast(uint64_t, 0x1E3779B97F4A7C15) >> (64 - RULE_BITS)
        while self.rules[slot].key != key and self.rules[slot].key:
            slot = (slot + 1) % (1 << RULE_BITS)
        return address(self.rules[slot])

    def _unpack(self, rule: pointer[Rule], at: Bytes, end: Bytes) -> bint:
        value: uint64_t = 0
        while at != end:
            at = read_value(at, end, rule.wire_type, address(value))
            if at == NULL:
                return False
            self._store(rule, value)
        return True

    def _store(self, rule: pointer[Rule], value: uint64_t) -> int:
        if rule.type == p.INT32:
            value = cast(int32_t, value)
        elif rule.type == p.BOOL:
            value = value != 0
        elif rule.type == p.UINT32 or rule.type == p.ENUM:
            value = cast(uint32_t, value)
        if rule.type == p.ENUM and not (value < 32 and rule.members >> value & 1):
            self.unknown_fields += 1
            return 0
        field = rule.field
        index: uint32_t = self.counts[field] if rule.is_repeated else 0
        if index == self.rooms[field]:
            self.values[field] = cast(pointer[uint64_t], resized(self.values[field], 2 * (index + 4) * sizeof(value)))
            self.rooms[field] = 2 * (index + 4)
        self.values[field][index] = value
        self.counts[field] = index + 1
        return 0


# Each of these returns where it stopped, or NULL if the bytes are not what it reads.


def read_field(at: Bytes, end: Bytes, tag: pointer[uint64_t], value: pointer[uint64_t]) -> Bytes:
    if end - at >= 3 and at[0] & at[1] & ~at[2] & 0x80:  # the length of all of Rithmic's tags
        tag[0] = at[0] & 0x7F | (at[1] & 0x7F) << 7 | at[2] << 14
        at += 3
    else:
        at = read_varint(at, end, 5, tag)
    if at == NULL or tag[0] >> 3 == 0 or tag[0] > UINT32_MAX:
        return NULL
    return read_value(at, end, tag[0] & 7, value)


def read_value(at: Bytes, end: Bytes, wire_type: uint64_t, value: pointer[uint64_t]) -> Bytes:
    """The value of a delimited field is its length."""
    if wire_type == p.VARINT:
        return read_varint(at, end, 10, value)
    if wire_type == p.DELIMITED:
        at = read_varint(at, end, 5, value)
        return at + value[0] if at != NULL and value[0] <= cast(uint64_t, end - at) else NULL
    if wire_type == p.FIXED_64 and end - at >= 8:
        memcpy(value, at, 8)
        value[0] = p.le64toh(value[0])
        return at + 8
    return at + 4 if wire_type == p.FIXED_32 and end - at >= 4 else NULL


def read_varint(at: Bytes, end: Bytes, most_bytes: int64_t, value: pointer[uint64_t]) -> Bytes:
    total: uint64_t = 0
    index: int64_t
    for index in range(min(most_bytes, end - at)):
        total |= cast(uint64_t, at[index] & 0x7F) << 7 * index
        if at[index] < 0x80:
            value[0] = total
            return at + index + 1
    return NULL
