"""A real scheduler and separate Dask workers: on test hosts where possible, else on loopback."""

import sys

import pytest

import bgc_async
from bgc_async.adversaries import load_attack
from bgc_async.launchers.dask import spread
from tests.network import Network, can_make_namespaces
from tests.support import (
    ROOT,
    events,
    is_alive,
    last_step,
    single_digest,
    wait_until,
)

pytest.importorskip("distributed")
DASK = [sys.executable, "-m", "dask"]


class Loopback:
    def on(self, host):
        return []

    def address(self, host):
        return "127.0.0.1"


@pytest.fixture
def network(stage):
    return Network(stage, hosts=4) if can_make_namespaces() else Loopback()


def test_workers_go_to_distinct_hosts_first():
    hosts = {"a:1": "a", "a:2": "a", "a:3": "a", "b:1": "b", "c:1": "c"}
    assert spread(hosts, 5) == ["a:1", "b:1", "c:1", "a:2", "b:1"]


@pytest.mark.long
def test_a_killed_dask_worker_is_replaced(stage, network):
    port = stage.reserve_port()
    address = f"tcp://{network.address(3)}:{port}"
    quiet = ["--no-dashboard", "--dashboard-address"]
    scheduler = ["scheduler", "--host", network.address(3), "--port", port]
    stage.start(*network.on(3), *DASK, *scheduler, *quiet, f"{network.address(3)}:0")
    hosts = [
        stage.start(
            *network.on(h),
            *DASK,
            "worker",
            address,
            "--host",
            network.address(h),
            "--nthreads",
            1,
            "--no-nanny",
            *quiet,
            f"{network.address(h)}:0",
        )
        for h in range(3)
    ]
    wait_until(lambda: all("Registered to" in host.stderr for host in hosts))
    options = ["--workers", 4, "--tolerate", 1, "--steps", 1500, "--attack", "3=collude,start=900"]
    main = stage.bgc(
        "train", "--dask", address, *options, "--out", stage.run, "--json", prefix=network.on(3)
    )
    wait_until(lambda: last_step(stage.run) > 10)
    ours = [worker for host in hosts for worker in host.workers()]
    hosts[1].kill()
    replacements = wait_until(lambda: {*hosts[0].workers(), *hosts[2].workers()} - set(ours))

    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=1500), [3])
    assert len(ours) == 4
    assert any(e["kind"] == "joined" and e["step"] > 10 for e in events(stage.run, "notice"))
    assert any("share hosts" in warning for warning in result["warnings"])
    wait_until(lambda: not any(map(is_alive, [*ours, *replacements])))


@pytest.mark.slow
def test_a_client_from_python(stage, network):
    script = """
import bgc_async, distributed, json
options = dict(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None)
with distributed.LocalCluster(n_workers=1, **options) as cluster, cluster.get_client() as client:
    result = bgc_async.train(dask=client, workers=3, tolerate=1, steps=20, attacks={0: "random"})
    print(json.dumps(vars(result) | {"client": client.status}))
"""
    result = stage.start(*network.on(0), sys.executable, "-c", script).result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=20), [0])
    assert result["client"] == "running"


@pytest.mark.slow
def test_the_launch_script(stage, network):
    options = ["local", "--steps", 20, "--workers", 2, "--tolerate", 1, "--json"]
    main = stage.start(*network.on(0), sys.executable, ROOT / "launch/dask_cluster.py", *options)
    result = main.result()
    assert (result["model_sha256"], result["stand_ins"]) == (single_digest(steps=20), 0)


@pytest.mark.long
@pytest.mark.parametrize("address", ["nonsense://x", "tcp://127.0.0.1", "tcp://127.0.0.1:1"])
def test_a_wrong_address_is_a_clear_error(stage, network, address):
    main = stage.bgc("train", "--dask", address, prefix=network.on(0))
    assert main.wait() == 2
    assert "Give the address that `dask scheduler` printed" in main.stderr
    assert "Traceback" not in main.stderr


def test_objects_are_not_sent_to_a_cluster():
    attack = load_attack("random")
    with pytest.raises(bgc_async.InputError, match="load their code by name"):
        bgc_async.train(dask="tcp://127.0.0.1:1", attacks={0: attack})


def test_tls_without_certificates_is_a_clear_error():
    with pytest.raises(bgc_async.InputError, match="needs certificates"):
        bgc_async.train(dask="tls://127.0.0.1:1")


@pytest.mark.long
def test_workers_outlast_their_only_host_four_times_and_not_the_run(stage, network):
    script = """
import bgc_async, dask, distributed, json, psutil, time
from tests.support import spawned_workers as ours

class Enough(Exception): ...

def on_event(event):
    if event["event"] == "notice":
        told.append(event["text"])
    if event["event"] == "step":
        time.sleep(0.1)
        if len(event["responses"]) == 2:
            if len(killed) == 4:
                raise Enough
            killed.append(psutil.Process(cluster.workers[0].pid))
            for process in (killed[-1], *killed[-1].children(recursive=True)):
                process.kill()
            time.sleep(1)

if __name__ == "__main__":
    killed, told = [], []
    # Or else Dask drops its host for good, if that is down again 15 s after an earlier death.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    options = dict(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**options) as cluster:
        client = distributed.Client(cluster.scheduler_address, set_as_default=False)
        try:
            bgc_async.train(dask=client, workers=2, tolerate=1, steps=900, on_event=on_event)
        except Enough as error:
            kept, deadline = error, time.monotonic() + 90
            while ours() and time.monotonic() < deadline:
                time.sleep(0.1)
            print(json.dumps({"left": list(ours()), "told": told}))
"""
    (stage.folder / "script.py").write_text(script)
    result = stage.start(*network.on(0), sys.executable, stage.folder / "script.py").result()
    assert result["left"] == []
    assert any("has no workers" in text for text in result["told"])


@pytest.mark.long
@pytest.mark.parametrize("closes", [True, False])
def test_a_retired_dask_worker_takes_its_process_along(stage, closes):
    script = f"""
import bgc_async, distributed, json, time
from tests.support import spawned_workers as ours

class Enough(Exception): ...

def on_event(event):
    if event["event"] == "step" and not first:
        first.update(ours())
        client.retire_workers([min(client.nthreads())], close_workers={closes})
    elif event["event"] == "step":
        time.sleep(0.05)
        if len(now := ours()) == 2 and len(now & first) == 1 and len(event["responses"]) == 2:
            raise Enough

first, local = set(), dict(host="127.0.0.1", protocol="tcp://", dashboard_address=None)
with distributed.LocalCluster(n_workers=2, processes=False, **local) as cluster:
    with distributed.Client(cluster) as client:
        try:
            bgc_async.train(dask=client, workers=2, tolerate=1, steps=900, on_event=on_event)
        except Enough:
            print(json.dumps(len(first)))
"""
    assert stage.start(sys.executable, "-c", script).result() == 2
