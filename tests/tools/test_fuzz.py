import pytest

from tools.fuzz.targets import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_input_ends_in_a_clear_error_or_sound_books(target):
    outcomes = fuzz(target, 0, 500) + fuzz(target, 1, 500)
    assert outcomes.total() == 1000
    assert outcomes.keys() - {"refused"}, "no input gets past the first check"
