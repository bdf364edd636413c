import pytest

from fh.rithmic.connection.schema import pb
from tests.rithmic.rig import CONTRACT, ES, brief

Book = pb.OrderBook


def frame(update_type, bids=None, asks=None, **fields):
    for side, levels in (("bid", bids), ("ask", asks)):
        if levels is not None:
            fields = {f"{side}_price": list(levels), f"{side}_size": list(levels.values())} | fields
    return Book(
        **CONTRACT, **fields, update_type=update_type, presence_bits=(bids is not None) + 2 * (asks is not None)
    )


def sides(rig):
    return [{price: size for price, size, _ in rig.book()[side]} for side in ("bids", "asks")]


@pytest.fixture
def levels(rig):
    rig = rig(book="levels").live()
    rig.push(frame(Book.SNAPSHOT_IMAGE, {-1.5: 1, -2: 2}, {1: 3}))
    assert sides(rig) == [{"-1.5": "1", "-2": "2"}, {"1": "3"}]
    return rig


def test_a_batch_is_one_image_published_at_its_end(levels):
    updates = levels.feed.updates()
    assert levels.push(frame(Book.BEGIN, {2: 5}), frame(Book.MIDDLE, asks={1: 0})) == []
    assert len(updates.poll()) == 0
    events = levels.push(frame(Book.END, asks={3: 1, 4: 1}, ask_orders=[6], impl_ask_size_64=[9]))
    assert len(updates.poll()) == 1
    assert sides(levels) == [{"2": "5", "-1.5": "1", "-2": "2"}, {"3": "1", "4": "1"}]
    assert brief(events[2:], "orders", "other_size") == [(6, "9"), (None, None)]


def test_an_image_replaces_the_sides_that_it_names_and_a_clear_both(levels):
    levels.push(frame(Book.SNAPSHOT_IMAGE, {-2: 7}))
    assert sides(levels) == [{"-2": "7"}, {"1": "3"}]
    levels.push(frame(Book.CLEAR_ORDER_BOOK))
    assert (sides(levels), levels.book()["state"]) == ([{}, {}], "live")


@pytest.mark.parametrize(
    "damage",
    [
        [frame(Book.END, {5: 1})],
        [frame(Book.BEGIN, {5: 1}), frame(Book.BEGIN, {6: 1})],
        [frame(Book.BEGIN, {5: 1}), frame(Book.SOLO, {6: 1})],
        [frame(Book.SOLO, {5: 1}, bid_size=[1, 2])],
        [frame(Book.SOLO, {5: -1})],
        [frame(None, {5: 1})],
        [frame(Book.NO_BOOK)],
    ],
)
def test_damage_leaves_live_and_heals(levels, damage):
    assert brief(levels.push(*damage)[:1], "kind", "code") == [("state", "stale")]
    levels.assert_right()
    assert levels.report["problems"] == []


def test_an_update_from_the_old_subscription_is_not_taken_for_the_new_book(levels):
    levels.gateway.manners.refusals[100] = ()
    levels.push(frame(Book.END))
    levels.until(lambda: len(levels.requests(pb.RequestMarketDataUpdate)) == 2)
    levels.push(frame(Book.SOLO, {5: 1}))
    assert levels.book()["state"] == "syncing"


def test_a_batch_that_never_ends_does_not_freeze_a_live_book(rig):
    rig = rig(book="levels", timeout=0.4).live()
    rig.push(frame(Book.BEGIN, {5: 1}))
    assert rig.problem() == f"{ES}: a batch of levels has no end"
    rig.assert_right()


def test_a_quote_changes_only_what_its_bits_name(rig):
    rig = rig(book="top").live()
    both = {"bid_price": -1, "bid_size": 2, "ask_price": 0, "ask_size": 1, "ask_size_64": 2**40}
    rig.push(pb.BestBidOffer(**CONTRACT, **both, presence_bits=3))
    events = rig.push(pb.BestBidOffer(**CONTRACT, presence_bits=5, bid_price=-2, bid_size=3, ask_price=9, lean_price=1))
    assert brief(events, "kind", "code", "price") == [("best", None, "-2"), ("statistic", "lean_price", "1")]
    assert sides(rig) == [{"-2": "3"}, {"0": str(2**40)}]
    rig.push(pb.BestBidOffer(**CONTRACT, **both, presence_bits=1, clear_bits=1))
    assert sides(rig) == [{}, {"0": str(2**40)}]
    rig.push(pb.BestBidOffer(**CONTRACT, presence_bits=1, bid_size=4))
    assert rig.book()["state"] == "stale"
    rig.assert_right()


@pytest.fixture
def waiting(rig):
    """A subscription that is granted, and has brought nothing yet."""

    def build(**keys):
        built = rig(manners={"stored_book_seconds": 1e6}, **{"book": "levels"} | keys)
        built.until(lambda: built.ticker.served)
        return built

    return build


def test_changes_that_come_before_the_image_are_not_a_book(waiting):
    rig = waiting()
    rig.push(frame(Book.END, {4: 1}), frame(Book.SOLO, {5: 1}), frame(Book.BEGIN, {6: 1}), frame(Book.END, asks={9: 1}))
    assert (rig.book()["state"], rig.report["resyncs"]) == ("syncing", 0)
    rig.push(frame(Book.SNAPSHOT_IMAGE, {7: 1}, {8: 1}))
    assert (rig.book()["state"], sides(rig)) == ("live", [{"7": "1"}, {"8": "1"}])


def test_a_setting_takes_the_first_batch_for_the_whole_book(waiting):
    rig = waiting(first_levels_are_whole=True)
    rig.push(frame(Book.BEGIN, {6: 1}), frame(Book.END, asks={9: 1}))
    assert (rig.book()["state"], sides(rig)) == ("live", [{"6": "1"}, {"9": "1"}])


@pytest.mark.parametrize(
    ("book", "bids"),
    [
        ("levels", frame(Book.SNAPSHOT_IMAGE, {7: 1})),
        ("top", pb.BestBidOffer(**CONTRACT, is_snapshot=True, presence_bits=1, bid_price=7, bid_size=1)),
    ],
)
def test_one_stored_side_is_a_book_only_once_the_other_has_had_time_to_come(waiting, book, bids):
    rig = waiting(book=book)
    rig.push(bids)
    assert rig.book()["state"] == "syncing"
    rig.wait(1.5)
    assert (rig.book()["state"], sides(rig)) == ("live", [{"7": "1"}, {}])


def test_an_image_after_no_book_is_taken_at_once(levels):
    levels.push(frame(Book.NO_BOOK))
    assert levels.book()["reason"] == "refused"
    levels.push(frame(Book.SNAPSHOT_IMAGE, {7: 1}, {8: 1}))
    assert (levels.report["state"], levels.report["problems"], sides(levels)) == ("live", [], [{"7": "1"}, {"8": "1"}])
    levels.wait(5)
    assert len(levels.requests(pb.RequestMarketDataUpdate)) == 1


@pytest.mark.parametrize("price", [9e99, float("nan")])
def test_a_level_whose_price_does_not_fit_keeps_its_book_out_of_live_while_it_lasts(levels, price):
    for removal in (frame(Book.SOLO, {price: 0}), frame(Book.SNAPSHOT_IMAGE, {-2: 2})):
        levels.push(frame(Book.SOLO, {price: 1}))
        assert levels.book()["reason"] == "price_out_of_range"
        levels.push(removal)
        assert (levels.book()["state"], levels.report["resyncs"]) == ("live", 0)


def test_an_ask_that_is_too_high_matters_only_if_it_would_be_shown(levels):
    levels.push(frame(Book.SNAPSHOT_IMAGE, asks=dict.fromkeys([*range(1, 11), 9e99], 1)))
    assert levels.book()["state"] == "live"
    levels.push(frame(Book.SOLO, asks={1: 0}))
    assert levels.book()["reason"] == "price_out_of_range"


def test_a_quote_with_no_price_is_an_empty_side_and_one_that_does_not_fit_is_not(rig):
    rig = rig(book="top").live()
    rig.push(pb.BestBidOffer(**CONTRACT, presence_bits=3, ask_price=float("nan")))
    assert (rig.book()["state"], sides(rig)) == ("live", [{}, {}])
    rig.push(pb.BestBidOffer(**CONTRACT, presence_bits=1, bid_price=9e99, bid_size=1))
    assert rig.book()["reason"] == "price_out_of_range"


@pytest.mark.parametrize(("update_type", "reason"), [(Book.SOLO, "delayed"), (Book.SNAPSHOT_IMAGE, None)])
def test_late_news_takes_books_out_of_live_and_old_stored_state_does_not(levels, update_type, reason):
    def send(age):
        levels.push(frame(update_type, {-2: 1}, ssboe=int(levels.now - age)))
        levels.wait(0.5)

    for age in (0, 60, 60, 60, 60):
        send(age)
    assert levels.book()["reason"] == reason
    send(0)
    assert (levels.book()["state"], levels.report["resyncs"]) == ("live", 0)


@pytest.mark.parametrize("book", ["levels", "top"])
def test_aggregated_quotes_give_the_right_book_in_few_images(rig, book):
    rig = rig(book=book, aggregated_quotes=True, bars=["1d"]).live()
    updates = rig.feed.updates()
    rig.venue.trading = True
    rig.wait(0.6)
    rig.assert_right()
    assert 2 <= len(updates.poll()) <= 4
    logins = {login.infra_type: login.aggregated_quotes for login in rig.requests(pb.RequestLogin)}
    assert logins == {pb.RequestLogin.TICKER_PLANT: True, pb.RequestLogin.HISTORY_PLANT: False}


def test_a_login_does_not_mention_aggregated_quotes_unless_they_are_wanted(levels):
    assert [login.HasField("aggregated_quotes") for login in levels.requests(pb.RequestLogin)] == [False]


def test_an_aggregated_image_is_news_and_so_can_be_late(rig):
    rig = rig(book="levels", aggregated_quotes=True).live()
    for age in (0, 60, 60, 60, 60):
        rig.push(frame(Book.SNAPSHOT_IMAGE, {-2: 1}, ssboe=int(rig.now - age)))
        rig.wait(0.5)
    assert rig.book()["reason"] == "delayed"


def test_an_image_whose_bits_name_neither_side_is_not_a_book(waiting):
    rig = waiting()
    rig.push(Book(**CONTRACT, update_type=Book.SNAPSHOT_IMAGE, presence_bits=4))
    rig.wait(1.5)
    assert rig.book()["state"] == "syncing"


def test_a_stored_quote_with_sizes_and_no_bits_is_not_an_empty_book(waiting):
    rig = waiting(book="top")
    rig.push(pb.BestBidOffer(**CONTRACT, is_snapshot=True, ask_price=7, ask_size_64=1))
    assert (rig.book()["state"], rig.book()["reason"]) == ("stale", "malformed")


def test_only_so_many_prices_that_do_not_fit_are_kept(levels):
    levels.push(frame(Book.SOLO, {1e10 + n: 1 for n in range(1000)}))
    assert levels.report["resyncs"] == 0
    levels.push(frame(Book.SOLO, {2e10: 1}))
    assert levels.problem() == f"{ES}: over 1000 prices do not fit"
    levels.assert_right()
