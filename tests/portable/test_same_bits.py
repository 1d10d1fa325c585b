"""The pinned digests, in fresh processes. They never change."""

import os
import sys

import pytest

from tests.portable.digests import expected, operator
from tests.portable.machines import IMITATED
from tests.support import environment, mostly_long, python

EVERYTHING = ("operators", "models", "optimizers", "halves")
OTHER_FORMULAS = ("scans", "kl", "truncated")
"""The PyTorch release on ARM calls other operators for these, whatever the CPU."""


def assert_pinned(stage, interpreter, threads, groups, besides=(), **variables):
    module = "tests.portable.digests"
    started = stage.start(interpreter, "-m", module, threads, *groups, **variables)
    assert started.wait(1500) == 0, started.stderr
    found, pinned = started.result(), expected(*groups)
    assert found.keys() == pinned.keys()
    assert {name for name in pinned if found[name] != pinned[name]} <= set(besides)


@pytest.mark.slow
def test_the_operators_in_this_process():
    assert {name: operator(name) for name in expected("operators")} == expected("operators")


@pytest.mark.long
@pytest.mark.parametrize("threads", [1, 3])
def test_with_any_number_of_threads(stage, threads):
    assert_pinned(stage, sys.executable, threads, EVERYTHING, OMP_NUM_THREADS=threads)


@pytest.mark.parametrize("machine", mostly_long(IMITATED, "AVX2"))
def test_on_an_imitated_cpu(stage, machine):
    assert_pinned(stage, sys.executable, 1, EVERYTHING, **IMITATED[machine])


@pytest.mark.long
def test_the_imitated_cpus_do_differ_in_plain_pytorch():
    program = (
        "from tests.portable.digests import digest, outcome;"
        "print(digest([outcome(name, 'plain') for name in ('gelu', 'conv2d large', 'softmax')]))"
    )
    found = {python("-c", program, env=environment(**one)).stdout for one in IMITATED.values()}
    assert len(found) == len(IMITATED)


@pytest.mark.arm
@pytest.mark.timeout(1600)
@pytest.mark.parametrize("group", ["some", *EVERYTHING])
def test_on_arm(stage, group):
    assert_pinned(stage, os.environ["ARM_PYTHON"], 1, [group], besides=OTHER_FORMULAS)
