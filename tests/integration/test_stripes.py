"""Digests and stripes on real sockets."""

import numpy as np
import pytest

import bgc_async
from tests.support import events, mostly_slow, single_digest

JOB = {"steps": 12, "batch_size": 48}
VECTOR = 8 * (65 * 64 + 65 * 10 + 2)


@pytest.mark.parametrize(
    "case",
    mostly_slow([("cyclic", 1, 4), ("fractional", 1, 2), ("cyclic", 2, 3)], ("fractional", 1, 2)),
)
def test_a_pool_sends_only_the_vectors_that_determine_the_rest(case):
    assignment, redundancy, vectors = case
    result = bgc_async.train(**JOB, workers=6, assignment=assignment, redundancy=redundancy)
    assert result.model_sha256 == single_digest(**JOB)
    steps = events(result.run_dir, "step")
    assert np.median([step["bytes_in"] // VECTOR for step in steps]) == vectors
    assert np.median([len(step["responses"]) for step in steps]) >= 7 - redundancy
    assert len({worker for step in steps for worker in step["senders"]}) > vectors


@pytest.mark.slow
def test_each_of_a_pool_of_three_uploads_a_third():
    result = bgc_async.train(**JOB, workers=6, assignment="fractional")
    uploads = [step["uploads"] for step in events(result.run_dir, "step")]
    assert np.median([list(step.values()) for step in uploads], axis=0) == pytest.approx(
        [1.025 * VECTOR / 3] * 6, rel=0.024
    )


@pytest.mark.long
@pytest.mark.stalls
@pytest.mark.parametrize("assignment", ["cyclic", "fractional"])
@pytest.mark.parametrize(
    ("attack", "reasons"),
    [
        ("false-digest", ["malformed"] * 2),
        ("swap-vector", ["malformed"] * 2),
        ("false-witness", ["computation"] * 2),
        ("false-stripe", ["computation"] * 2),
        ("false-stripe,where=other", ["computation"] * 2),
        ("false-stripe,where=hidden", ["malformed"] * 2),
        ("withhold", ["digest"] * 2),
        ("withhold,lie=false", []),
    ],
)
def test_attacks_on_digests(attack, reasons, assignment):
    attacks = dict.fromkeys((0, 1), f"{attack},start=6")
    result = bgc_async.train(
        **JOB, workers=3 + (assignment == "cyclic"), assignment=assignment, attacks=attacks
    )
    assert result.model_sha256 == single_digest(**JOB)
    verdicts = [(e["step"], e["reason"]) for e in events(result.run_dir, "conviction")]
    assert (verdicts, result.convicted) == ([(6, r) for r in reasons], [0, 1][: len(reasons)])
    audit = bgc_async.audit_run(result.run_dir, replay=True)
    assert audit.valid, audit.problem
    assert all(c["basis"] == "data" for c in audit.convictions if c["reason"] == "digest")
