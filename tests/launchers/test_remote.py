"""`bgc worker` over TCP with CURVE, on loopback."""

import socket
from pathlib import Path

import numpy as np
import pytest

from bgc_async.transport.identity import write_keys
from tests.support import PLUG_INS, bgc, events, single_digest, wait_until


@pytest.mark.slow
def test_unlike_workers_agree_whichever_side_starts_first(stage):
    listen = stage.make_keys(4)
    simd = " ".join(np.show_config("dicts")["SIMD Extensions"]["found"])
    workers = [stage.worker(0, threads=2), stage.worker(1, NPY_DISABLE_CPU_FEATURES=simd)]
    wait_until(lambda: "no main node answers" in workers[0].stderr)
    model = ["--model", "mlp:128,32", "--steps", 40, "--batch-size", 1000]
    main = stage.bgc("train", *listen, *model, "--json")
    wait_until(lambda: "for workers 2 (host2), 3 (host3)" in main.stderr)
    workers += [stage.worker(2, threads=3, NPY_DISABLE_CPU_FEATURES=simd), stage.worker(3)]
    result = main.result()
    assert result["model_sha256"] == single_digest(model="mlp:128,32", steps=40, batch_size=1000)
    assert result["convicted"] == []
    assert all(any(w in e["responses"] for e in events(result["run_dir"], "step")) for w in "0123")
    assert [worker.wait() for worker in workers] == [0] * 4


@pytest.mark.slow
def test_workers_outlast_the_main_node_and_a_convicted_one_stays_out(stage):
    options = ["--tolerate", 1, "--steps", 60, "--checkpoint-every", 10, "--out", stage.run]
    main = stage.bgc("train", *stage.make_keys(3), *options)
    drills = [], ["--attack", f"{PLUG_INS}:Holder,start=35"], ["--attack", "sign-flip,start=5"]
    workers = [stage.worker(worker, *drill) for worker, drill in enumerate(drills)]
    wait_until(Path("held").exists)
    main.kill()
    workers[0].kill()
    Path("hurry").touch()
    main = stage.bgc("train", "--resume", stage.run, "--json")
    returning = stage.worker(2)
    assert returning.wait() == 0
    assert "convicted" in returning.stderr
    workers[0] = stage.worker(0)
    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=60), [2])
    assert list(events(stage.run, "step")[-1]["responses"]) == ["0", "1"]
    assert [worker.wait() for worker in workers] == [0, 0, 0]


@pytest.mark.slow
def test_each_mistake_is_named_on_the_side_that_can_fix_it(stage):
    listen = stage.make_keys(2)
    main = stage.bgc("train", *listen, "--tolerate", 1, "--steps", 5, "--timeout", 1, "--json")
    wait_until(lambda: "waiting at" in main.stderr)
    write_keys(stage.folder / "other")

    unlisted = stage.worker(0, "--key", "other.key_secret")
    misled = stage.worker(0, "--main-key", "other.key")
    lost = stage.worker(0, "--connect", "tcp://127.0.0.1:1", "--patience", 1)
    second = bgc("train", *listen, "--tolerate", 1)
    assert (unlisted.wait(), misled.wait(), lost.wait(), second.returncode) == (2, 2, 1, 2)
    assert "refused this worker's key" in unlisted.stderr
    assert "--main-key is not the main node's public key" in misled.stderr
    assert "Check the address" in lost.stderr
    assert "the port is in use" in second.stderr
    assert "is not listed" in main.stderr
    assert "--main-key is probably not" in main.stderr

    stage.worker(1)
    assert main.result()["model_sha256"] == single_digest(steps=5)
    assert "going on without worker 0" in main.stderr


@pytest.mark.slow
def test_a_port_that_is_not_a_main_node_does_not_leave_a_worker_silent(stage):
    stage.make_keys(1)
    with socket.create_server(("127.0.0.1", int(stage.endpoint.split(":")[2]))):
        worker = stage.worker(0, "--patience", 4)
        assert worker.wait() == 1
    assert "no main node answers" in worker.stderr


@pytest.mark.parametrize("kept", [0, 2, 4])
def test_there_is_no_unauthenticated_tcp(stage, kept):
    listen = stage.make_keys(3)
    refused = bgc("train", *listen[kept : kept + 2])
    assert refused.returncode == 2
    assert "no unauthenticated mode" in refused.stderr
