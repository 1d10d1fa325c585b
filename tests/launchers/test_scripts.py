"""One script as the main node, its workers and a verifier, and the fleet that outlives it."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

import bgc_async
from bgc_async.models.definitions import TorchModel
from tests.network import Network, can_make_namespaces
from tests.support import NOT_ROOT, bgc, environment, events, python, wait_until
from tests.torch_support import nn, torch

SCRIPT = """
import argparse, json, pathlib, time
import torch, bgc_async

parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float, default=0.1)
parser.add_argument("--gain", type=float, default=2)
parser.add_argument("--hang", action="store_true")
parser.add_argument("--options", type=json.loads, default={"single": True})
args = parser.parse_args()


class Model(torch.nn.Sequential):
    def forward(self, x):
        return args.gain * super().forward(x)


torch.manual_seed(0)
model = Model(torch.nn.Linear(8, 16), torch.nn.Dropout(0.2), torch.nn.Linear(16, 2))
data = None if bgc_async.is_worker() else torch.load("data.pt")
optimizer = torch.optim.SGD(model.parameters(), args.lr)
try:
    with bgc_async.protect(model, micro_batch=4, **args.options) as cluster:
        for _ in range(3):
            optimizer.zero_grad()
            model(data).square().mean().backward()
            optimizer.step()
        torch.save(model.state_dict(), "weights.pt")
        time.sleep(600 * args.hang)
finally:
    pathlib.Path("ended").touch()
print(json.dumps([cluster.run_dir, cluster.convicted]))
"""


def machine(name):
    Path(name).mkdir()
    Path(name, "train.py").write_text(SCRIPT)
    return Path(name).absolute()


def start(stage, home, *command, prefix=(), **variables):
    variables |= {"XDG_STATE_HOME": home / "state"}
    return stage.start(*prefix, "env", "-C", home, sys.executable, *command, **variables)


def weights(home):
    return torch.load(home / "weights.pt")


@pytest.mark.slow
@pytest.mark.skipif(not can_make_namespaces(), reason=f"{NOT_ROOT}, and iproute2")
def test_one_script_on_five_machines_and_a_restart_with_another_rate(stage):
    network = Network(stage, hosts=4)
    main, alone, judge, *homes = map(machine, ("main", "alone", "judge", "ada", "bo", "cy"))
    for home in main, alone:
        torch.save(torch.arange(96.0).view(12, 8).sin(), home / "data.pt")
    address, fleet = f"tcp://{network.address(3)}:5555", main / "fleet"
    words = [bgc("invite", fleet, "--address", address, "--name", h.name).stdout for h in homes]
    options = {"listen": address, "fleet": "fleet", "workers": 3, "tolerate": 1, "out": "run"}
    train = "train.py", "--options", json.dumps(options)
    first = start(stage, main, *train, "--hang", prefix=network.on(3))
    join = ["-m", "bgc_async", *words[1].split()[1:], "--model", "train.py", "--", "--lr", "7"]
    lie = ["-m", "bgc_async", "join", "--model", "train.py", "--attack", "sign-flip,start=3"]
    ada = start(stage, homes[0], "train.py", prefix=network.on(0), BGC_INVITATION=words[0])
    bo = start(stage, homes[1], *join, prefix=network.on(1))
    cy = start(stage, homes[2], *lie, prefix=network.on(2), BGC_INVITATION=words[2])

    def expected(*more):
        assert start(stage, alone, "train.py", *more).wait() == 0
        return weights(alone)

    wait_until((main / "weights.pt").exists, 200)
    assert cy.wait(30) == 0
    assert "bgc1_" not in " ".join(bo.process.cmdline())
    torch.testing.assert_close(weights(main), expected(), rtol=0, atol=0)
    (conviction,) = events(main / "run", "conviction")
    status = json.loads(bgc("status", fleet, "--json").stdout)
    assert conviction["name"] == status["workers"][conviction["worker"]]["name"] == "cy"
    assert status["bottleneck"]["where"] in ("workers", "main node", "network")

    first.kill()
    cy = start(stage, homes[2], *lie, prefix=network.on(2), BGC_INVITATION=words[2])
    second = start(stage, main, *train, "--lr", "0.3", prefix=network.on(3))
    run, convicted = second.result()
    assert (Path(run).name, convicted) == ("run-2", [])
    assert sorted(one["name"] for one in events(run, "enrolled")) == ["ada", "bo"]
    assert all(len(one["responses"]) == 2 and not one["absent"] for one in events(run, "step"))
    torch.testing.assert_close(weights(main), expected("--lr", "0.3"), rtol=0, atol=0)
    assert bgc_async.audit_run(run, weights=main / "weights.pt").valid
    wait_until(lambda: all("next run" in one.stderr for one in (ada, bo)))
    assert not any((home / "ended").exists() for home in homes)
    members = json.loads(bgc("status", fleet, "--json").stdout)["members"]
    assert [one["state"] for one in members] == ["member", "member", "convicted"]

    for folder in "proofs", "receipts":
        shutil.copy(*(main / "run" / folder).glob(f"worker-{conviction['worker']}.*"), judge)
    (proof,), (receipt,) = judge.glob("*.npz"), judge.glob("*.key")
    assert 'name = "cy"' in receipt.read_text()
    verify = "verify", proof, "--key", receipt, "--model", "train.py"
    assert "The owner of this key lied" in bgc(*verify, "--", "--lr", "9", cwd=judge).stdout
    assert "same arguments" in bgc(*verify, "--", "--gain", "3", cwd=judge).stdout

    (main / "train.py").write_text(SCRIPT.replace("data.pt", "other.pt"))
    refusal = bgc(*verify, cwd=main, env=environment(XDG_STATE_HOME=main / "state")).stderr
    assert Path(re.search(r"`--model (.*)`", refusal)[1]).read_text() == SCRIPT


@pytest.mark.slow
def test_a_crashed_script_gets_its_workers_back_and_one_that_is_turned_away_does_not_count(stage):
    main, ada, odd = map(machine, ("main", "ada", "odd"))
    (odd / "train.py").write_text(SCRIPT.replace("Dropout(0.2)", "Tanh()"))
    torch.save(torch.ones(12, 8), main / "data.pt")
    options = {
        "listen": stage.reserve_endpoint(),
        "workers": 1,
        "tolerate": 0,
        "out": str(stage.run),
    }
    train = "train.py", "--options", json.dumps(options)
    (main / "weights.pt").mkdir()
    first = start(stage, main, *train)
    join = "-m", "bgc_async", "join", "--model", "train.py"
    assert start(stage, odd, *join, BGC_INVITATION=stage.invite()).wait() == 2
    assert events(stage.run, "step") == []
    worker = start(stage, ada, *join, BGC_INVITATION=stage.invite())
    assert first.wait() == 1
    assert [list(one["responses"]) for one in events(stage.run, "step")] == [["1"]] * 6
    (main / "weights.pt").rmdir()
    run, _ = start(stage, main, *train).result()
    assert [list(one["responses"]) for one in events(run, "step")] == [["0"]] * 6
    assert worker.wait() == 0
    assert list((main / "state/bgc-async").glob("fleet-*")) == []
    assert all(bgc_async.audit_run(one).valid for one in (stage.run, run))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("\nopen('data.csv')", r"FileNotFoundError.*in line 2 .*is_worker\(\)"),
        ("raise SystemExit(2)", "exited with 2 .* after `--`"),
        ("", "ended without reaching protect"),
        ("import bgc_async; bgc_async.train()", "starts no run of its own"),
    ],
    ids=["raises", "exits", "ends", "trains"],
)
def test_a_script_that_fails_on_a_worker_says_where(stage, script, message):
    Path("train.py").write_text(script)
    word = bgc("invite", "fleet", "--address", stage.reserve_endpoint()).stdout.split()[2]
    done = bgc("join", word, "--model", "train.py")
    assert (done.returncode, bool(re.search(message, done.stderr))) == (2, True), done.stderr


def test_is_worker():
    code = "import bgc_async; print(bgc_async.is_worker())"
    assert python("-c", code, env=environment(BGC_INVITATION="x")).stdout == "True\n"
    assert not bgc_async.is_worker()


def test_only_the_variables_that_a_model_names_are_signed_for():
    from bgc_async.models.pytorch.variables import digest

    def of(**changes):
        scope = {"__name__": "__main__", "torch": torch, "act": torch.tanh, "unused": 1}
        scope |= {"config": {"gain": 2, "lr": 0.1}} | changes
        code = "def helper(x, c): return c['gain'] * act(x)\n"
        code += "class M(torch.nn.Linear):\n def forward(s, x): return helper(x, config)"
        exec(code, scope)
        return digest(TorchModel(scope["M"](2, 2)))

    assert of() == of(unused=2, config={"gain": 2, "lr": 0.5})
    assert len({of(), of(config={"gain": 3}), of(act=torch.relu)}) == 3


def test_a_saved_file_is_compared_with_the_final_weights():
    module = nn.ModuleDict({"model": nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))})
    module.model[0].bias.requires_grad_(False)
    with bgc_async.protect(module, single=True) as cluster:
        state = module.model.state_dict()

    def problem(saved):
        torch.save(saved, "saved.pt")
        return bgc_async.audit_run(cluster.run_dir, weights="saved.pt").problem

    assert problem(module.state_dict()) is None
    assert problem({"step": 3, "model": {k: v for k, v in state.items() if k != "0.bias"}}) is None
    swapped = {"0.weight": state["1.weight"], "1.weight": state["0.weight"]}
    assert "other values in 0.weight" in problem(state | swapped)
    assert "lacks model.0.weight" in problem({k: v for k, v in state.items() if k[0] == "1"})
    assert "which the run's module lacks" in problem(state | {"2.weight": torch.ones(1)})
