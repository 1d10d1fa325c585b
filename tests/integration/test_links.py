"""Keyed workers behind forwarders and slow links."""

import socket
import time
from pathlib import Path

import pytest

from bgc_async.transport.addresses import resolved
from tests.proxy import Proxy
from tests.support import PLUG_INS, ROOT, events, last_step, single_digest, wait_until


@pytest.fixture
def listen(stage):
    return [*stage.make_keys(3), "--tolerate", 1, "--out", stage.run, "--json"]


@pytest.fixture
def proxy(stage, listen):
    return stage.enter_context(Proxy(stage.endpoint))


@pytest.mark.slow
def test_a_worker_that_starts_first_waits_behind_a_forwarder(stage, listen, proxy):
    workers = [stage.worker(0, "--connect", proxy.endpoint), stage.worker(1), stage.worker(2)]
    wait_until(lambda: proxy.connections > 16 or workers[0].process.poll())
    assert stage.bgc("train", *listen, "--steps", 5).result()["stand_ins"] == 0
    assert [worker.wait() for worker in workers] == [0, 0, 0]


@pytest.mark.slow
def test_a_busy_worker_piles_up_no_events_while_the_main_node_is_down(stage, listen, proxy):
    main = stage.bgc("train", *listen, "--steps", 10**6)
    busy = stage.worker(0, "--connect", proxy.endpoint, "--attack", f"{PLUG_INS}:Holder,start=1")
    others = [stage.worker(1), stage.worker(2)]
    wait_until(Path("held").exists)
    for process in (main, *others):
        process.kill()

    def has_stopped_knocking():
        before = proxy.connections
        time.sleep(1)
        return proxy.connections == before

    wait_until(has_stopped_knocking)
    assert proxy.connections < 20
    Path("hurry").touch()
    stage.bgc("train", "--resume", stage.run)
    wait_until(lambda: busy.stderr.count("joining as worker 0") == 2)


@pytest.mark.long
@pytest.mark.stalls
def test_the_farewell_crosses_a_slow_link(stage, listen, proxy):
    main = stage.bgc("train", *listen, "--model", "mlp:4096", "--steps", 12, "--batch-size", 16)
    slow = ["--connect", proxy.endpoint, "--patience", 5]
    wait_until(lambda: "waiting at" in main.stderr)
    workers = [stage.worker(0, *slow), stage.worker(1), stage.worker(2)]
    wait_until(lambda: last_step(stage.run) > 1)
    proxy.impair(0.07)
    assert main.result()["stand_ins"]
    assert [worker.wait() for worker in workers] == [0, 0, 0]


@pytest.mark.long
@pytest.mark.stalls
def test_when_every_link_slows_the_workers_are_used_again(stage, listen, proxy):
    """How soon is tested on the virtual clock, in `main_node/workers/test_waiting.py`."""
    stage.bgc("train", *listen, "--steps", 10**6)
    for worker in range(3):
        stage.worker(worker, "--connect", proxy.endpoint)
    wait_until(lambda: last_step(stage.run) > 10)
    proxy.impair(0.6)
    # The step that is under way may be past the proxy already.
    slowed = last_step(stage.run) + 2
    wait_until(lambda: any(not e["absent"] for e in events(stage.run, "step")[slowed:]))


def test_names_resolve_to_either_family(monkeypatch):
    known = {"six": ["::1"], "both": ["::1", "127.0.0.1", "::1"]}
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *_, **__: [(0, 0, 0, "", (a, 0)) for a in known[host]]
    )
    assert resolved("tcp://six:5") == ["tcp://[::1]:5"]
    assert resolved("tcp://both:5") == ["tcp://127.0.0.1:5", "tcp://[::1]:5"]
    assert resolved("tcp://*:5") == ["tcp://*:5"]


@pytest.mark.slow
def test_both_sides_may_name_a_host_that_has_only_ipv6(stage):
    (stage.folder / "sitecustomize.py").write_text(
        "import socket; real = socket.getaddrinfo\n"
        "socket.getaddrinfo = lambda h, *a, **k: real('::1' if h == 'six.test' else h, *a, **k)"
    )
    named = f"tcp://six.test:{stage.reserve_port('::1')}"
    stage.make_keys(2, named)
    path = {"PYTHONPATH": f"{stage.folder}:{ROOT}"}
    keys = ["--key", "main.key_secret", "--authorized", "keys", "--tolerate", 1]
    main = stage.bgc("train", "--listen", named, *keys, "--steps", 5, "--json", **path)
    for worker in range(2):
        stage.worker(worker, **path)
    result = main.result()
    assert (result["model_sha256"], result["stand_ins"]) == (single_digest(steps=5), 0)
