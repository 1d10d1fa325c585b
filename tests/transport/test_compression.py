import random
import tracemalloc

import numpy as np
import pytest
import zstandard

from bgc_async.coding.assignments import GENERATORS
from bgc_async.coding.code import Batch, Code
from bgc_async.coding.field import MODULUS
from bgc_async.transport.compression import (
    compress_integers,
    compress_vector,
    decompress_integers,
    decompress_vector,
)
from bgc_async.transport.messages import WireError


def coded(data, **options):
    return np.frombuffer(zstandard.ZstdCompressor(**options).compress(data), np.uint8)


def test_the_code_is_zigzag_in_byte_planes():
    frame = compress_integers(np.array([0, -1, 1, -129, 300])).tobytes()
    assert list(zstandard.decompress(frame)) == [0, 1, 2, 1, 88, 0, 0, 0, 1, 2]


@pytest.mark.parametrize("bits", [0, 3, 8, 9, 33, 63])
@pytest.mark.parametrize("count", [0, 1, 1000])
def test_any_integers_come_back(bits, count):
    rng = random.Random(bits)
    values = [rng.choice([-(2**bits), 2**bits - 1, rng.getrandbits(bits)]) for _ in range(count)]
    assert decompress_integers(compress_integers(np.array(values, "i8")), count).tolist() == values


@pytest.mark.parametrize("assignment", GENERATORS)
def test_a_response_is_short_under_any_assignment(assignment):
    code = Code(GENERATORS[assignment](30, 3, 0))
    batch = Batch(0, code, np.arange(4) * code.shares // 4)
    units = np.random.default_rng(0).integers(-3, 4, (4, 2000)).astype(object)
    for worker in code.workers:
        response = sum(batch.coefficient(worker, at) * units[at] for at in range(4)) % MODULUS
        sent = compress_vector(response.astype(np.uint64), factor := batch.common_factor(worker))
        assert decompress_vector(sent, factor, 2000).tolist() == response.tolist()
        assert len(sent) < 2 * 2000


GOOD = compress_integers(np.arange(100))


@pytest.mark.parametrize(
    ("values", "factor", "cause"),
    [
        (GOOD[:-1], 1, "damaged"),
        (GOOD[:0], 1, "damaged"),
        (np.append(GOOD, GOOD), 1, "damaged"),
        (GOOD.astype("u8"), 1, "not bytes"),
        (coded(bytes(99)), 1, "another number"),
        (coded(b""), 1, "another number"),
        (coded(bytes(900)), 1, "longer"),
        (coded(bytes(100), write_content_size=False), 1, "longer"),
        (coded(b"\xff" * 800), 1, "outside the field"),
        (GOOD, -1, "outside the field"),
        (GOOD, MODULUS, "outside the field"),
    ],
)
def test_what_no_worker_would_send_is_refused(values, factor, cause):
    with pytest.raises(WireError, match=cause):
        decompress_vector(values, factor, 100)


def test_no_changed_bit_gives_other_values():
    for bit in range(8 * len(GOOD)):
        damaged = GOOD.copy()
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            values = decompress_integers(damaged, 100).tolist()
        except WireError:
            continue
        assert values == list(range(100))


def test_a_bomb_is_refused_unopened():
    bomb = coded(bytes(1 << 26))
    tracemalloc.start()
    with pytest.raises(WireError):
        decompress_vector(bomb, 1, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
