"""--compress, against the same training without it, and against one process."""

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.main_node.training_state import TrainingState
from bgc_async.models.encodings.rounding import GradientSum
from bgc_async.models.executor import VerifiedSum
from tests.support import (
    ROOT,
    bgc,
    events,
    flags,
    job_here,
    last_step,
    mostly_slow,
    single_digest,
    wait_until,
)

JOB = {"steps": 4, "local_steps": 5, "batch_size": 32, "model": "mlp:8", "compress": True}
FUNCTION = JOB | {"model": f"{ROOT}/tests/plug_ins.py:Sleeper"}


def started(**options):
    job = job_here(None, **JOB | options)
    return job, TrainingState(job)


def advance(job, state):
    units, given = job.draw(state.step), state.step_input
    state.update(VerifiedSum(job.executor.total(given, units), units, given))


def test_rounding_is_right_on_average_and_leaves_the_loss_alone():
    job, state = started()
    advance(job, state)
    layout, size = state.step_input.layout, state.step_input.layout.gradient_size
    result = job.executor.run(state.step_input.state, job.draw(1).take([0]), 1)
    scales = np.concatenate([np.full(np.prod(s, dtype=int), k) for _, s, k in layout.blocks()])
    true, rounded = result.gradient[0] * scales[:size], np.zeros((400, layout.dimension), np.int64)
    for seed, total in enumerate(rounded):
        layout.add(GradientSum(total), result, seed=seed)
    assert np.abs(rounded[:, :size] - true).max() < 1
    assert rounded[:, :size].mean(axis=0) == pytest.approx(true, abs=0.12)
    assert not rounded[:, :size][:, true == 0].any()
    assert set(rounded[:, size] / scales[size]) == {result.loss}


def test_the_workers_copy_keeps_close_to_the_true_parameters():
    job, state = started()
    for _ in range(12):
        before, previous = state.parameters.copy(), state.step_input.packed
        advance(job, state)
        given = state.step_input
        gap, step = given.state / 2**16 - state.parameters, state.parameters - before
        assert 0 < np.linalg.norm(gap) < np.linalg.norm(step) / 4
        assert np.array_equal(
            job.executor.encoding.patched(previous, given.patch.data), given.packed
        )


def test_it_learns_about_as_well():
    job = {"steps": 10, "local_steps": 20, "single": True}
    plain, coarse = (bgc_async.train(**job, compress=compress) for compress in (False, True))
    assert plain.model_sha256 != coarse.model_sha256
    assert coarse.test_accuracy > plain.test_accuracy - 0.015 > 0.9


def test_the_digest_of_a_built_in_model_is_pinned():
    assert (
        single_digest(**JOB) == "20a0303b84f34731f3a13858dab3beec68a9f07e6e292dd05c1fadbb3d7f5bfa"
    )


@pytest.mark.parametrize(
    "cluster",
    mostly_slow(
        [
            (4, "cyclic", "label-flip", "false-stripe"),
            (9, "random", "alie", "withhold"),
            (6, "fractional", "lie-then-stall", "garbage,kind=coded"),
            (3, "balanced", "false-stripe,where=hidden", "garbage,kind=bomb"),
        ],
        (4, "cyclic", "label-flip", "false-stripe"),
    ),
)
@pytest.mark.stalls
def test_the_model_depends_on_no_worker(cluster):
    workers, assignment, *names = cluster
    attacks = {0: f"{names[0]},start=1", 2: f"{names[1]},start=2"}
    result = bgc_async.train(**JOB, workers=workers, assignment=assignment, attacks=attacks)
    assert (result.model_sha256, result.convicted) == (single_digest(**JOB), [0, 2])
    audit = bgc_async.audit_run(result.run_dir, replay=True)
    assert audit.valid, audit.problem


@pytest.mark.slow
def test_a_step_moves_a_few_bits_a_parameter():
    job = JOB | {"model": "mlp:2048", "local_steps": 10}
    result = bgc_async.train(**job, workers=6, assignment="fractional", timeout=60)
    size = events(result.run_dir, "run_started")[0]["model"]["dimension"]
    steps = events(result.run_dir, "step")
    assert max(8 * (step["bytes_in"] + step["bytes_out"]) / size for step in steps) < 32


@pytest.mark.parametrize("job", [JOB, FUNCTION], ids=["built-in", "function"])
@pytest.mark.slow
def test_a_run_is_carried_on_with_the_workers_copy(job):
    short = bgc_async.train(**job | {"steps": 2}, workers=2, tolerate=1)
    result = bgc_async.train(resume=short.run_dir, steps=4, attacks={1: "nudge"})
    assert (result.model_sha256, result.convicted) == (single_digest(**job), [1])
    assert bgc_async.audit_run(result.run_dir, replay=True, model=job["model"]).valid


@pytest.mark.long
def test_a_late_joiner_gets_the_whole_copy_and_a_liar_is_proved(stage):
    job = JOB | {"steps": 60}
    keys = [*stage.make_keys(3), "--tolerate=1", "--timeout=0.1", "--out", stage.run, "--json"]
    stage.worker(0, "--attack", "slow,delay=0.1")
    stage.worker(1, "--attack", "false-stripe,start=55")
    main = stage.bgc("train", *flags(job), *keys)
    wait_until(lambda: last_step(stage.run) > 1)
    stage.worker(2)
    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(**job), [1])
    assert "2" in events(stage.run, "step")[-1]["responses"]
    assert "error" not in {notice["kind"] for notice in events(stage.run, "notice")}
    key = stage.folder / "keys/host1.key"
    assert bgc("verify", stage.run / "proofs/worker-1.npz", "--key", key).returncode == 0


@pytest.mark.parametrize("options", [{}, {"local_steps": 1}, {"local_steps": 1, "islands": 2}])
def test_it_is_refused_without_local_steps(options):
    with pytest.raises(InputError, match=r"compress=True needs local steps.*Add `local_steps`"):
        bgc_async.train(compress=True, single=True, **options)


async def test_and_in_a_loop_of_the_users_own():
    with pytest.raises(InputError, match="compress needs local steps"):
        async with bgc_async.open_cluster(compress=True):
            pass
