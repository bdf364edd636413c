import pytest

from tools.fuzz.targets import TARGETS, fuzz


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_input_ends_in_a_clear_error_or_sound_books(target):
    assert [fuzz(target, seed, 500) for seed in range(2)] == [500, 500]
