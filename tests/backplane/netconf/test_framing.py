from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backplane.netconf.framing import Deframer, FramingError, TooBig, frame
from tests.fuzz.mutation import mutated


def messages(reads, chunked, limit=1000):
    deframer, found = Deframer(limit), [b""]
    deframer.chunked = chunked
    for data in reads:
        deframer.feed(data)
        while piece := deframer.next():
            found[-1] += piece.data
            if piece.last:
                found.append(b"")
    return found[:-1]


@pytest.fixture(params=["whole", "byte by byte", "with trailing bytes"])
def read(request):
    def read(data, chunked, **options):
        if request.param == "with trailing bytes":
            data += b"\n#9\n<ne" if chunked else b"<next>]]>"
        reads = [bytes([byte]) for byte in data] if request.param == "byte by byte" else [data]
        return messages(reads, chunked, **options)

    return read


@pytest.mark.parametrize(
    ("data", "chunked", "expected"),
    [
        (b"<a/>]]>]]>\n<b/>]]>]]>", False, [b"<a/>", b"<b/>"]),
        (b"<a>]]>]]</a>]]]>]]>", False, [b"<a>]]>]]</a>]"]),
        (b"\n#2\n<a\n#2\n/>\n##\n\n#4\n<b/>\n##\n", True, [b"<a/>", b"<b/>"]),
        (b"\n#1\n\xc3\n#1\n\xa9\n##\n", True, ["é".encode()]),
        (b"\n#14\n\n##\n]]>]]>\n#1\n\n##\n", True, [b"\n##\n]]>]]>\n#1\n"]),
        (b"#1\na\n\n#1\nb##\n", True, [b"ab"]),
    ],
)
def test_messages_are_found_wherever_a_read_ends(read, data, chunked, expected):
    assert read(data, chunked) == expected


@pytest.mark.parametrize(
    "data", [b"#0\n", b"#01\n", b"#-1\n", b"#\n", b"#12345678901\n", b"##\n", b"<a/>", b"#1\nab"]
)
def test_a_bad_chunk_header_is_refused(read, data):
    with pytest.raises(FramingError):
        read(b"\n" + data, True)


@pytest.mark.parametrize("chunked", [False, True])
def test_the_limit_is_exact_and_for_each_message(read, chunked):
    assert read(frame(b"x" * 20, chunked) * 2, chunked, limit=20) == [b"x" * 20] * 2
    with pytest.raises(TooBig):
        read(frame(b"x" * 11, chunked, last=False) + frame(b"x" * 10, chunked), chunked, limit=20)


@pytest.mark.parametrize("data", [b"\n#4294967295\n", frame(b"x" * 21, True)])
def test_a_chunk_above_the_limit_is_refused_whether_or_not_it_has_come(data):
    with pytest.raises(TooBig):
        messages([data], True, limit=20)


def test_the_short_way_frames_damaged_input_as_the_long_way_does():
    def outcome(reads):
        try:
            return messages(reads, True, limit=9)
        except FramingError as error:
            return type(error)

    random, seeds = Random(0), [frame(b"<a/>", True) + frame(b"\n##\n#1\nb", True)]
    for _ in range(2000):
        data = mutated(random, seeds)[:80]
        assert outcome([data]) == outcome([bytes([byte]) for byte in data]), data


@pytest.mark.parametrize("chunked", [False, True])
def test_the_first_byte_tells_the_framing_of_a_hello(chunked):
    assert messages([frame(b"<hello/>", chunked)], None) == [b"<hello/>"]


def test_chunk_lengths_count_bytes():
    assert frame("é".encode(), True) == b"\n#2\n\xc3\xa9\n##\n"


@given(st.lists(st.binary(min_size=1, max_size=30), max_size=4), st.integers(1, 20))
def test_any_bytes_survive_chunking(sent, size):
    data = b"".join(frame(message, True) for message in sent)
    assert messages([data[at : at + size] for at in range(0, len(data), size)], True) == sent
