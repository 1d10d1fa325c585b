import contextlib
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bgc_async.host.allocator import untouched
from bgc_async.transport import messages
from bgc_async.transport.messages import (
    Answer,
    Decoder,
    Hello,
    VersionError,
    WireError,
    Work,
    decode,
    encode,
    frames_of,
)

FUZZ = settings(max_examples=600, derandomize=True, deadline=None, database=None)
VALID = [
    encode(Hello(0)),
    encode(Answer(7, np.arange(5, dtype=np.uint64))),
    encode(
        Work(8, 3, np.arange(3, dtype=np.uint32), np.arange(1), np.ones((2, 2), dtype=np.int32))
    ),
    encode(messages.Failure(9, "text")),
]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary(max_size=9)
    | st.sampled_from(["answer", "hello", "<u8", "|O", "values", "id"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "values"]), inner)
    ),
    max_leaves=8,
)


def survives(frame):
    """Either a message of exactly its declared types, or WireError."""
    with contextlib.suppress(WireError):
        message = decode(frame)
        assert type(message.id) is int
        assert vars(decode(encode(message))).keys() == vars(message).keys()


def test_a_frame_is_plain_msgpack_and_is_read_without_a_copy():
    values = np.array([1, 2**61 - 2], dtype=np.uint64)
    frame = encode(Answer(7, values.astype(">u8")))
    header, *_, payload = msgpack.unpackb(frame)
    assert header == {
        "version": 4,
        "kind": "answer",
        "fields": {"id": 7, "seconds": 0.0, "seal": b"", "digest": b"", "factor": 0},
        "arrays": {"values": ["<u8", [2]]},
    }
    assert payload == b"".join(int(value).to_bytes(8, "little") for value in values)
    received = decode(frame).values
    assert received.tolist() == values.tolist()
    assert np.shares_memory(received, np.frombuffer(frame, np.uint8))


@pytest.mark.parametrize("length", [1 << 17, (5 << 20) + 3, 17 << 20])
def test_a_long_array_is_sent_without_a_copy_and_is_still_plain_msgpack(length):
    values = np.arange(length, dtype=np.uint64)
    frames, decoder = frames_of(Answer(7, values)), Decoder()
    assert 3 <= len(frames) <= 33
    assert all(np.shares_memory(np.frombuffer(one, np.uint8), values) for one in frames[2::2])
    header, *bins = msgpack.unpackb(b"".join(frames))
    assert (header["arrays"], b"".join(bins)) == ({"values": ["<u8", [length]]}, values.tobytes())
    *before, message = map(decoder.feed, frames)
    assert not any(before)
    assert np.array_equal(message.values, values)
    assert decoder.feed(VALID[0]) == Hello(0)


def test_an_array_may_pass_the_limit_of_one_bin():
    frames = frames_of(Answer(7, untouched(5 << 27)))
    assert sum(map(len, frames[2::2])) == 5 << 30
    assert [Decoder().feed(frames[0]), max(map(len, frames))] == [None, 5 << 26]


@pytest.mark.parametrize("at", range(1, 5))
@pytest.mark.parametrize("edit", [lambda one: one[:-1], lambda one: one + b"0", lambda _: VALID[0]])
def test_a_wrong_part_of_a_long_array_is_refused_and_the_next_message_is_read(at, edit):
    frames, decoder = frames_of(Answer(7, np.zeros(3 << 19, np.uint64))), Decoder()
    for frame in frames[:at]:
        decoder.feed(frame)
    with pytest.raises(WireError, match="do not match"):
        decoder.feed(edit(bytes(frames[at])))
    assert decoder.feed(VALID[0]) == Hello(0)


def test_no_more_is_set_aside_than_was_due():
    decoder = Decoder()
    decoder.longest = (1 << 20) - 1
    with pytest.raises(WireError, match="longer than was due"):
        decoder.feed(frames_of(Answer(7, np.zeros(1 << 20, np.uint8)))[0])


def test_another_version_is_told_apart():
    with pytest.raises(VersionError, match="version 1,"):
        decode(encode(Hello(0), version=1))


@FUZZ
@given(st.binary(max_size=200))
def test_any_bytes(frame):
    survives(frame)


@FUZZ
@given(st.sampled_from(VALID), st.integers(0, 150), st.integers(0, 4), st.binary(max_size=4))
def test_any_edit_of_a_valid_frame(frame, at, cut, paste):
    survives(frame[:at] + paste + frame[at + cut :])


@FUZZ
@given(st.sampled_from(["version", "kind", "fields", "arrays", "shape", "dtype"]), VALUES)
def test_any_value_in_any_field(field, value):
    description = [value if field == "dtype" else "<u8", value if field == "shape" else [1]]
    header = {
        "version": messages.WIRE_VERSION,
        "kind": "answer",
        "fields": {"id": 1},
        "arrays": {"values": description},
    }
    survives(b"\x92" + msgpack.packb(header | {field: value}) + b"\xc6\0\0\0\x08" + bytes(8))


@pytest.mark.parametrize(
    "frame",
    [
        b"\x91" * 100_000,
        b"\x91" + b"\xdc\x01\x00" * 2000,
        b"\x91\xdd\xff\xff\xff\xff",
        b"\x91\xdb\xff\xff\xff\xff",
        VALID[1][:-1],
        VALID[1] + b"\0",
        VALID[1].replace(b"<u8", b"|O8"),
    ],
    ids=range(7),
)
def test_bombs_are_refused_in_little_memory(frame):
    tracemalloc.start()
    with pytest.raises(WireError):
        decode(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_000_000
