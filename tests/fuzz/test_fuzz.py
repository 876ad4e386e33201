import pytest

from tests.fuzz.campaign import fuzz
from tests.fuzz.parsers import PARSERS, Parser

CASES = 400


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_gives_a_result_or_the_parsers_own_error(name):
    for seed in PARSERS[name].seeds:
        PARSERS[name].read(seed)
    accepted, faults = fuzz(PARSERS[name], CASES)
    assert faults == {}
    assert 0 < accepted < CASES


def test_an_error_of_another_kind_is_a_fault():
    _, faults = fuzz(Parser(bytes.decode, (KeyError,), [b"some text"]), CASES)
    assert any(kind.startswith("UnicodeDecodeError") for kind in faults)
