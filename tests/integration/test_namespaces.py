from pathlib import Path

import pytest

import bgc_async
from tests.network import Network, can_make_namespaces
from tests.support import (
    NOT_ROOT,
    PLUG_INS,
    events,
    last_step,
    mostly_long,
    single_digest,
    wait_until,
)

pytestmark = pytest.mark.skipif(not can_make_namespaces(), reason=f"{NOT_ROOT}, and iproute2")
STEPS = 600


@pytest.mark.stalls
@pytest.mark.parametrize("is_long", mostly_long([False, True], False))
def test_a_worker_is_cut_off_and_rejoins(stage, is_long):
    network = Network(stage, hosts=6)
    listen = stage.make_keys(5, f"tcp://{network.address(5)}:5555")
    options = ["--steps", STEPS, "--out", stage.run, "--json"]
    main = stage.bgc("train", *listen, *options, prefix=network.on(5))
    workers = [stage.worker(0, "--attack", f"{PLUG_INS}:Dawdler,start=6", prefix=network.on(0))]
    workers += [stage.worker(w, prefix=network.on(w)) for w in range(1, 4)]
    workers.append(stage.worker(4, "--attack", "collude,start=60", prefix=network.on(4)))

    wait_until(lambda: last_step(stage.run) > 5)
    # The run is paused while the link changes, so that it cannot race ahead on a fast machine.
    main.process.suspend()
    network.cut(1)
    Path("hurry").touch()
    main.process.resume()
    wait_until(lambda: last_step(stage.run) > 80)
    main.process.suspend()
    if is_long:
        wait_until(lambda: "lost the main node" in workers[1].stderr)
    network.heal(1)
    wait_until(lambda: network.is_settled(5, peers=4))
    main.process.resume()

    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=STEPS), [4])
    steps = events(stage.run, "step")
    assert steps[70]["absent"] == [1]
    assert any("1" in step["responses"] for step in steps[81:])
    assert [worker.wait() for worker in workers] == [0] * 5
    assert bgc_async.audit_run(stage.run).valid
