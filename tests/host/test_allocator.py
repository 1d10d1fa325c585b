import numpy as np

from bgc_async.host.allocator import keeping_freed_memory, sendable, zeros
from bgc_async.transport.messages import Answer, encode, frame_of

LARGE = 65 << 20


def test_memory_is_used_again_only_once_nothing_refers_to_it():
    with keeping_freed_memory():
        view = zeros(LARGE)[8:].view(np.int64)
        view[:], address = 7, view.ctypes.data - 8
        other = zeros(LARGE)
        assert not np.shares_memory(other, view)
        del view
        again = zeros(LARGE)
        assert (again.ctypes.data, again.any()) == (address, False)


def test_a_large_array_is_framed_in_place_once_and_to_the_same_bytes():
    values = sendable(1 << 21).view(np.uint64)
    values[:] = np.arange(len(values))
    first, second = (frame_of(Answer(id, values, seal=bytes(id))) for id in (3, 900))
    assert np.shares_memory(np.frombuffer(first, np.uint8), values)
    assert bytes(first) == encode(Answer(3, values, seal=bytes(3)))
    assert second == encode(Answer(900, values, seal=bytes(900)))
    part = Answer(1, sendable(1 << 21)[:-8])
    assert frame_of(part) == encode(part)
