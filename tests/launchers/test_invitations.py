"""`bgc invite`, `join`, `dismiss` and `status`, as a user runs them."""

import base64
import os
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

import bgc_async
from bgc_async.store import control
from bgc_async.store.folder import RunFolder
from bgc_async.transport.identity import Login, new_keys, read_key_pair
from bgc_async.transport.invitations import Invitation
from tests.network import Network, can_make_namespaces
from tests.support import (
    NOT_ROOT,
    PLUG_INS,
    bgc,
    events,
    last_step,
    single_digest,
    wait_until,
)

PACE = "--attack", f"{PLUG_INS}:Dawdler"


def start(stage, *options, steps=10**6, workers=2, endpoint=None, **variables):
    endpoint = endpoint or stage.reserve_endpoint()
    listen = "--listen", endpoint, "--workers", workers, "--tolerate", 1
    return stage.bgc(
        "train", *listen, "--steps", steps, "--out", stage.run, "--json", *options, **variables
    )


def assigned(stage):
    return [event["workers"] for event in events(stage.run, "assignment")]


def refusal(started):
    assert started.wait() == 2, started.stderr
    assert "Traceback" not in started.stderr
    return started.stderr


def kept_key(started):
    return wait_until(lambda: re.search(r"public key is (\S+\.key)", started.stderr))[1]


@pytest.mark.slow
@pytest.mark.skipif(not can_make_namespaces(), reason=f"{NOT_ROOT}, and iproute2")
def test_machines_come_and_go_and_the_model_is_that_of_one_process(stage):
    network, words = Network(stage, hosts=6), []

    def join(host, *options):
        words.append(stage.invite())
        started = stage.join(words[-1], f"home{host}", *options, prefix=network.on(host))
        kept_key(started)
        return started

    main = start(stage, steps=900, workers=3, endpoint="tcp://0.0.0.0:5555", prefix=network.on(5))
    workers = [join(0, *PACE), join(1, *PACE), join(2, "--attack", "sign-flip,start=5")]
    assert workers[2].wait() == 0
    workers += [join(3, *PACE), join(4, *PACE)]
    wait_until(lambda: assigned(stage)[-1] == [0, 1, 3, 4])
    assert bgc("dismiss", stage.run, 1).returncode == workers[1].wait() == 0
    wait_until(lambda: assigned(stage)[-1] == [0, 3, 4])
    main.kill()
    assert stage.status()["state"] == "stopped"
    main = stage.bgc("train", "--resume", stage.run, "--json", prefix=network.on(5))
    for host, fate in ((1, "dismissed"), (2, "convicted")):
        again = stage.join(words[host], f"home{host}", prefix=network.on(host))
        assert (again.wait(), f"worker {host} is {fate}" in again.stderr) == (0, True)
    wait_until(lambda: stage.states().count("working") == 3)
    Path("hurry").touch()

    result = main.result()
    assert (result["model_sha256"], result["convicted"]) == (single_digest(steps=900), [2])
    assert list(events(stage.run, "step")[-1]["responses"]) == ["0", "3", "4"]
    assert [worker.wait() for worker in workers] == [0] * 5
    audit = bgc_async.audit_run(stage.run, expect=result["log_head"])
    assert (audit.valid, audit.dismissed, len(audit.changes)) == (True, [1], 6), audit.problem
    assert bgc_async.verify_proof(stage.run / "proofs/worker-2.npz", kept_key(workers[2])).lied
    assert bgc("report", stage.run).returncode == 0
    assert "Worker 1 was dismissed in step" in (stage.run / "report.html").read_text()

    secrets = [Invitation.from_word(word).secret for word in words]
    secrets += [read_key_pair(path)[1] for path in stage.folder.rglob("*.key_secret")]
    assert len(set(secrets)) == 5 + 5 + 1
    stored = b"".join(path.read_bytes() for path in stage.run.rglob("*") if path.is_file())
    for secret in secrets:
        raw = z85.decode(secret)
        forms = secret.encode(), raw, raw.hex().encode(), base64.b64encode(raw)[:40]
        assert not any(form in stored for form in (*forms, b"bgc1_"))


@pytest.mark.slow
def test_each_bad_invitation_is_refused_with_the_fix_and_the_same_line_rejoins(stage):
    main = start(stage)
    used, brief = stage.invite(), Invitation.from_word(stage.invite("--hours", 1e-6))
    assert "bgc invite" in main.stderr
    assert stage.states() == ["vacant", "vacant"]
    assert "there is no" in refusal(stage.join(used, "ada", "--model", "nowhere.py:build"))
    first = stage.join(None, "ada", BGC_INVITATION=used)
    key = kept_key(first)
    wait_until(lambda: events(stage.run, "enrolled") and time.time() > brief.expires)
    cases = {
        "used already": used,
        "by this machine's clock, the invitation has expired": brief.to_word(),
        "this invitation has expired": replace(brief, expires=2**40).to_word(),
        "another run": replace(brief, expires=2**40, secret=new_keys()[1]).to_word(),
        "for another run": replace(brief, expires=2**40, main_key=new_keys()[0]).to_word(),
        "damaged": used[:-3],
        "no invitation": None,
    }
    guests = {
        cause: stage.join(word, f"guest{at}") for at, (cause, word) in enumerate(cases.items())
    }
    for cause, guest in guests.items():
        assert re.search(f"{cause}.*`bgc invite`", refusal(guest))
    second = stage.invite()
    assert "in the run already" in refusal(stage.join(second, "ada", "--key", key))
    assert len(events(stage.run, "enrolled")) == 1

    stage.join(second, "bo", "--key", stage.folder / "own")
    wait_until(lambda: last_step(stage.run) > 5)
    assert "still runs on this machine" in refusal(stage.join(used, "ada"))
    assert stage.states() == ["working", "working"]
    first.kill()
    wait_until(lambda: stage.states() == ["absent", "working"])
    assert kept_key(stage.join(used, "ada")) == key
    wait_until(lambda: stage.states() == ["working", "working"])
    assert (stage.folder / "own.key").exists()
    status = stage.status()
    assert status["step"] > 5
    assert all(w["bytes_sent"] and w["samples_per_second"] for w in status["workers"])
    assert re.search(
        r"training  step \d+/1000000  loss.*\n.*state.*\n +0 .*working",
        bgc("status", stage.run).stdout,
    )


@pytest.mark.slow
def test_a_run_with_listed_keys_takes_a_newcomer_in_place_of_a_liar(stage):
    options = "--tolerate", 1, "--steps", 300, "--out", stage.run, "--json"
    main = stage.bgc("train", *stage.make_keys(2), *options)
    stage.worker(0, *PACE)
    assert stage.worker(1, "--attack", "nudge,start=2").wait() == 0
    word = stage.invite()
    assert "is convicted" in refusal(stage.join(word, "bo", "--key", "keys/host1.key_secret"))
    stage.join(word, "cy")
    wait_until(lambda: assigned(stage)[-1] == [0, 2])
    Path("hurry").touch()
    assert main.result()["model_sha256"] == single_digest(steps=300)
    assert assigned(stage) == [[0, 1], [0, 2]]
    assert bgc_async.audit_run(stage.run).valid


@pytest.mark.slow
def test_guessing_locks_out_no_worker_and_fills_no_log(stage):
    start(stage)
    words = [stage.invite(), stage.invite()]
    first, invitation = stage.join(words[0], "ada"), Invitation.from_word(words[0])
    stage.join(words[1], "bo")
    wait_until(lambda: last_step(stage.run) > 5)
    statuses = []
    with zmq.Context() as context:
        began, waiting = time.monotonic(), []
        for _ in range(50):
            guess = context.socket(zmq.DEALER)
            guess.linger, guess.reconnect_ivl = 0, -1
            Login(invitation.endpoint, *new_keys(), invitation.main_key).configure(guess)
            waiting.append((guess, guess.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)))
        for guess, _ in waiting:
            guess.connect(invitation.endpoint)
        for guess, monitor in waiting:
            assert monitor.poll(90_000)
            statuses.append(recv_monitor_message(monitor)["value"])
            guess.disable_monitor()
            monitor.close()
            guess.close()
    assert 32 <= statuses.count(400) <= 32 * (time.monotonic() - began)
    assert set(statuses) <= {400, 500}
    assert first.process.poll() is None
    assert stage.states() == ["working", "working"]
    assert len([e for e in events(stage.run, "notice") if e["kind"] == "stranger"]) <= 4


@pytest.mark.long
def test_a_loop_of_the_users_own_waits_for_invited_workers(stage):
    pytest.importorskip("torch")
    Path("model.py").write_text(
        "import torch\n"
        "def loss(module, batch): return module(batch).square().mean()\n"
        "def build(): torch.manual_seed(0); return torch.nn.Linear(3, 2), loss\n"
    )
    script = (
        "import bgc_async, model, torch\n"
        f"options = dict(listen={stage.reserve_endpoint()!r}, workers=2, tolerate=1, out='run')\n"
        "with bgc_async.protect(*model.build(), model='model.py:build', **options) as cluster:\n"
        "    cluster.backward(torch.ones(4, 3))\n"
    )
    main = stage.start(sys.executable, "-c", script)
    workers = [stage.join(stage.invite(), name, "--model", "model.py:build") for name in "ab"]
    assert [one.wait() for one in (main, *workers)] == [0, 0, 0], main.stderr
    assert "bgc invite" in main.stderr
    assert list(events(stage.run, "step")[0]["responses"]) == ["0", "1"]
    kept = list((stage.folder / "state").rglob("*.key_secret"))
    assert not kept, "it cannot be resumed, so its key is not kept"


@pytest.mark.slow
def test_local_workers_can_be_watched_and_dismissed_but_not_invited(stage):
    options = "--workers", 3, "--tolerate", 1, "--steps", 10**6
    main = stage.bgc("train", *options, "--out", stage.run, "--json")
    wait_until(lambda: last_step(stage.run) > 0)
    assert "--listen" in refusal(stage.bgc("invite", stage.run))
    assert "bgc status" in refusal(stage.bgc("dismiss", stage.run, 3))
    assert "Too few" not in bgc("dismiss", stage.run, 2).stderr
    assert "Too few" in bgc("dismiss", stage.run, 1).stderr
    step = last_step(stage.run)
    wait_until(lambda: last_step(stage.run) > step + 2)
    main.process.terminate()
    assert main.wait() == 130
    assert stage.states() == ["unknown", "dismissed", "dismissed"]
    assert "--resume" in refusal(stage.bgc("dismiss", stage.run, 0))
    audit = bgc_async.audit_run(stage.run, replay=True)
    assert (audit.valid, audit.replayed, audit.dismissed) == (True, True, [1, 2])


def test_only_its_owner_reaches_a_run(monkeypatch):
    folder = RunFolder.existing(bgc_async.train(steps=1, single=True).run_dir)
    home = control._socket_path(folder).parent
    assert (home.stat().st_uid, home.stat().st_mode & 0o777) == (os.geteuid(), 0o700)
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    with pytest.raises(bgc_async.InputError, match="another user's"):
        control.ask(folder, "dismiss", worker="0")


@pytest.mark.slow
def test_a_resume_without_the_runs_key_says_where_it_was(stage):
    main = start(stage, endpoint=(endpoint := stage.reserve_endpoint()))
    stage.invite()
    main.kill()
    lost = stage.bgc(
        "train",
        "--resume",
        stage.run,
        "--listen",
        endpoint,
        XDG_STATE_HOME=stage.folder / "elsewhere",
    )
    assert "give a copy of that file as --key" in refusal(lost)


@pytest.mark.slow
def test_a_resumed_run_knows_its_workers_and_guests_from_the_moment_it_listens(stage):
    main = start(stage, steps=20, workers=3)
    workers = [stage.join(stage.invite(), name) for name in ("ada", "bo")]
    unused = stage.invite()
    assert all(map(kept_key, workers))
    main.kill()
    workers.append(stage.join(unused, "cy"))
    wait_until(lambda: "still trying" in workers[-1].stderr)

    def dawdle(event):
        """Each of them knocks several times a second, and gives up if it is refused."""
        if event["event"] == "opened":
            time.sleep(2)
            assert [worker.process.poll() for worker in workers] == [None] * 3

    result = bgc_async.train(resume=stage.run, on_event=dawdle)
    assert [worker.wait() for worker in workers] == [0, 0, 0]
    assert result.model_sha256 == single_digest(steps=20)
    assert len(events(stage.run, "enrolled")) == 3


@pytest.mark.slow
def test_an_unused_invitation_can_be_revoked(stage):
    main = start(stage, steps=3)
    used, leaked, *others = (stage.invite() for _ in range(4))
    stage.join(used, "ada")
    wait_until(lambda: events(stage.run, "enrolled"))
    assert stage.status()["invitations"] == 3
    assert "`bgc dismiss`" in bgc("invite", stage.run, "--revoke", used).stderr
    assert bgc("invite", stage.run, "--revoke", leaked).stdout == "Revoked 1 invitation.\n"
    assert "has been revoked" in refusal(stage.join(leaked, "eve"))
    assert bgc("invite", stage.run, "--revoke").stdout == "Revoked 2 invitations.\n"
    main.kill()
    main = stage.bgc("train", "--resume", stage.run, "--json")
    assert "has been revoked" in refusal(stage.join(others[0], "eve"))
    stage.join(stage.invite(), "bo")
    assert main.result()["model_sha256"] == single_digest(steps=3)
    assert bgc_async.audit_run(stage.run).valid
