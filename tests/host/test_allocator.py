import numpy as np

from bgc_async.host.allocator import keeping_freed_memory, zeros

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
