"""The reference book that every simulated venue trades on."""

import pytest

from fh.enums import Kind, Side
from fh.sim.market import Action, Order, ReferenceBook


@pytest.mark.parametrize(
    ("kind", "price", "size", "new_id", "queue"),
    [
        (Kind.MODIFY, 10, 4, 0, [1, 2]),
        (Kind.MODIFY, 10, 5, 0, [1, 2]),
        (Kind.MODIFY, 10, 6, 0, [2, 1]),
        (Kind.MODIFY, 11, 4, 0, [2, 1]),
        (Kind.REPLACE, 10, 4, 3, [2, 3]),
    ],
)
def test_only_a_modify_that_does_not_move_or_grow_an_order_keeps_its_place(kind, price, size, new_id, queue):
    book = ReferenceBook({1: Order(Side.BID, 10, 5), 2: Order(Side.BID, 10, 5)})
    book.apply(Action(kind, 1, Side.BID, price, size, new_id))
    assert list(book.orders) == queue
    assert book.orders[new_id or 1] == (Side.BID, price, size)
