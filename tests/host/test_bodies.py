import os
from contextlib import closing

import numpy as np
import pytest

from bgc_async.host import bodies
from bgc_async.host.child import Child
from bgc_async.host.mappings import is_unwritten
from bgc_async.host.shared_memory import name_of, share
from bgc_async.models.packing import pack, pack_shared, unpack

ARRAYS = [np.arange(3, dtype=np.int8), np.arange(1 << 20, dtype=np.float64), np.zeros(0)]


def test_shared_weights_are_the_same_bytes_and_lie_in_one_place_under_any_header():
    headers = {"pass": 1}, {"pass": "x" * 5000}
    packed = [pack_shared(header, ARRAYS) for header in headers]
    assert [one.tobytes() for one in packed] == [pack(one, ARRAYS).tobytes() for one in headers]
    first, second = (unpack(one)[1][1] for one in packed)
    assert np.shares_memory(first, second)
    assert np.array_equal(first, ARRAYS[1])


def test_a_child_maps_them():
    packed = pack_shared({}, ARRAYS)
    body, start = bodies.origin(packed)
    with closing(Child()) as child:
        for part in (packed, packed[3:-7], body.view()[100:9000]):
            assert child.call(np.ndarray.tobytes, part) == part.tobytes()
            assert bodies.origin(child.call(np.asarray, part))[0] is body
    assert start < 0


def test_a_descriptor_that_has_gone_to_another_file_is_noticed():
    first, second = (bodies.body_of([np.full(9, value, np.uint8)]) for value in (1, 2))
    assert bodies.borrowed(os.getpid(), first.file.descriptor, first.digest) is first
    with pytest.raises(FileNotFoundError):
        bodies.borrowed(os.getpid(), second.file.descriptor, first.digest)


@pytest.mark.parametrize("at", [0, 4096, 99_999])
def test_a_copy_keeps_its_name_only_until_it_is_written(at):
    data = np.arange(100_000).astype(np.uint8)
    copy = share([data])[0].copy()
    assert np.array_equal(copy, data)
    assert name_of(copy) == name_of(data)
    copy[at] += 1
    assert not is_unwritten(copy.ctypes.data, len(copy))
    assert name_of(copy) == name_of(copy.copy()) != name_of(data)
