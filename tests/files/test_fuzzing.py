import pytest
from fuzzing import PARSERS, check, is_clear


@pytest.mark.parametrize("parser", PARSERS.values(), ids=PARSERS)
def test_damaged_input_is_read_or_gets_a_clear_error(parser, tmp_path):
    for seed in range(200):
        check(parser, seed, tmp_path)


@pytest.mark.parametrize(
    ("name", "seed"),
    [("dates", 1005), ("dates", 1890), ("ascii_grid", 17791), ("text_layout", 3267)],
)
def test_rare_damage(name, seed, tmp_path):
    check(PARSERS[name], seed, tmp_path)


def test_an_error_of_a_library_is_not_taken_for_a_clear_one():
    with pytest.raises(ValueError, match="convert") as caught:
        float("x")
    assert not is_clear(caught.value)
