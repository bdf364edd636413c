"""Reads the fields of a line where they lie."""

from cython import bint, cast, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.hashmap import mix
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.lightspeed.fields import MALFORMED, MAX_FIELDS, Field
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint8_t, uint64_t
from cython.cimports.ringbuf.native import Bytes


def split(line: Bytes, length: int64_t, fields: pointer[Field]) -> None:
    """Fills all MAX_FIELDS: those that the line lacks are empty."""
    at: int64_t = 0
    for index in range(MAX_FIELDS):
        start: int64_t = at
        while at < length and line[at] != ord("|"):
            at += 1
        fields[index].text = line + start
        fields[index].length = at - start
        at += at < length


def letter_of(field: Field) -> uint8_t:
    return field.text[0] if field.length == 1 else 0


def side_of(field: Field) -> uint8_t:
    letter: uint8_t = letter_of(field)
    return (letter == ord("B")) * r.SIDE_BID + (letter == ord("S")) * r.SIDE_ASK


def cross_of(letter: uint8_t) -> uint8_t:
    if letter == ord("O"):
        return r.CROSS_OPEN
    if letter == ord("M"):
        return r.CROSS_MARKET
    if letter == ord("H"):
        return r.CROSS_HALT
    if letter == ord("C"):
        return r.CROSS_CLOSE
    return r.CROSS_REGULATORY if letter == ord("R") else r.CROSS_UNKNOWN


def number_of(field: Field) -> int64_t:
    """MALFORMED, or INT64_MAX if it is too large."""
    skip: int64_t = _has_prefix(field)
    return _digits(field.text + skip, field.length - skip)


def price_of(field: Field) -> int64_t:
    """MALFORMED, or NO_PRICE if it is too large or too fine."""
    start: int64_t = _has_prefix(field)
    point: int64_t = start
    while point < field.length and field.text[point] != ord("."):
        point += 1
    whole: int64_t = _digits(field.text + start, point - start)
    fraction: int64_t = 0
    unit: int64_t = 1_000_000_000
    fits: bint = whole < INT64_MAX // unit
    for at in range(point + 1, field.length):
        digit: uint8_t = field.text[at] - ord("0")
        if digit > 9:
            return MALFORMED
        unit //= 10
        fraction += digit * unit
        fits &= unit != 0 or digit == 0
    if whole == MALFORMED:
        return MALFORMED
    return whole * 1_000_000_000 + fraction if fits else NO_PRICE


def order_id_of(field: Field, seed: uint64_t) -> uint64_t:
    """A plain number stands for itself, and any other text for a hash with the top bit set.

    Two resting orders cannot share a hash unnoticed: the book refuses the second as a duplicate.
    """
    number: int64_t = _digits(field.text, field.length)
    if 0 <= number < INT64_MAX and (field.text[0] != ord("0") or field.length == 1):
        return number
    for at in range(field.length):
        seed = mix(seed ^ field.text[at]) + at
    return seed | cast(uint64_t, 1) << 63


def is_name(field: Field) -> bint:
    """Whether it is fit to be shown as a symbol."""
    visible: int64_t = 0
    for at in range(field.length):
        visible += ord("!") <= field.text[at] <= ord("~")
    return 0 < visible == field.length


def _digits(text: Bytes, length: int64_t) -> int64_t:
    value: int64_t = 0
    for at in range(length):
        digit: uint8_t = text[at] - ord("0")
        if digit > 9:
            return MALFORMED
        value = value * 10 + digit if value < INT64_MAX // 10 else INT64_MAX
    return value if length else MALFORMED


def _has_prefix(field: Field) -> bint:
    return field.length > 0 and ord("a") <= field.text[0] | 0x20 <= ord("z")
