"""Seeded chaos: attacks mixed with kills, freezes and restarts of workers and of the main node.

    python -m tests.chaos --runs 500

Some runs train a PyTorch model, take local steps, compress, or have slow and stalling links,
pace-setters or a liar too many.
The seed fixes what happens and at which step. The exact moment within a step is left to chance.

A run fails on a wrong model with exit code 0, an honest conviction, an unchecked step, a hang, or a
process that is left.
"""

import argparse
import importlib.util
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import psutil

import bgc_async
from bgc_async.adversaries.registry import BUILT_IN
from tests.proxy import Proxy
from tests.support import (
    PLUG_INS,
    Stage,
    events,
    flags,
    is_alive,
    last_step,
    single_digest,
    wait_until,
)

STEPS = 150
MISHAPS = [
    "kill worker",
    "freeze worker",
    "thaw workers",
    "restart worker",
    "slow links",
    "stall links",
    "kill main",
    "interrupt main",
]


class Chaos:
    def __init__(self, seed, stage):
        self.random = rng = random.Random(seed)
        self.stage, self.seen, self.frozen, self.happened = stage, [], [], Counter()
        tolerate, redundancy = rng.randint(1, 2), rng.choice([1, 1, 2])
        self.size = tolerate + redundancy + rng.randint(0, 2)
        self.model = {"model": "mlp:8", "steps": STEPS, "batch_size": 48, "seed": seed % 3}
        self.attacks = {
            worker: f"{rng.choice(list(BUILT_IN))},start={rng.randrange(STEPS)}"
            for worker in rng.sample(range(self.size), rng.randint(1, tolerate))
        }
        self._vary(tolerate)
        self.endings = (0, 3) if len(self.attacks) > tolerate else (0,)
        self.options = [
            *flags(self.model),
            f"--workers={self.size}",
            f"--tolerate={tolerate}",
            f"--redundancy={redundancy}",
            f"--assignment={rng.choice(['cyclic', 'random', 'balanced'])}",
            f"--leaf={rng.choice(['compute', 'vote'])}",
            f"--checkpoint-every={rng.choice([1, 7, 1000])}",
            *(["--rebalance"] if rng.random() < 0.3 else []),
            "--timeout=2",
            "--json",
        ]
        self.remote, self.proxy = {}, None
        if rng.random() < 0.5:
            self.options += stage.make_keys(self.size)
            self.proxy = stage.enter_context(Proxy(stage.endpoint))
            self.direct = rng.randrange(self.size)
            for worker in range(self.size):
                self.start_worker(worker)
        else:
            self.options += [f"--attack={worker}={name}" for worker, name in self.attacks.items()]
        self.main = stage.bgc("train", *self.options, "--out", stage.run)

    def _vary(self, tolerate):
        rng = self.random
        if rng.random() < 0.06 and importlib.util.find_spec("torch"):
            self.model |= {"model": f"{PLUG_INS}:module", "micro_batch": 12}
            self.happened["PyTorch"] += 1
        if rng.random() < 0.3:
            self.model |= {"local_steps": 2} | ({"compress": True} if rng.random() < 0.6 else {})
            self.happened["compressed" if "compress" in self.model else "local steps"] += 1
        if rng.random() < 0.2:
            where = rng.choice(["own", "other", "hidden"])
            self.attacks = {w: f"false-stripe,where={where},start={9 * w}" for w in self.attacks}
            self.happened["lies in one stripe"] += 1
        if rng.random() < 0.2:
            self.attacks = dict.fromkeys(self.attacks, f"{PLUG_INS}:Ratchet")
            self.happened["pace-setters"] += 1
        if rng.random() < 0.2:
            # Not all colluding, since s + 1 of those can agree on a false gradient.
            liars = rng.sample(range(self.size), tolerate + 1)
            kinds = ["random", *rng.choices(["random", "gaussian", "bit-flip"], k=tolerate)]
            starts = rng.choices([rng.randrange(STEPS), rng.randrange(STEPS)], k=len(liars))
            self.attacks = {
                w: f"{kind},start={at}" for w, kind, at in zip(liars, kinds, starts, strict=True)
            }
            self.happened["one too many"] += 1

    def start_worker(self, worker):
        options = ["--model", self.model["model"]]
        options += ["--attack", self.attacks[worker]] if worker in self.attacks else []
        options += ["--connect", self.proxy.endpoint] if worker >= self.direct else []
        self.remote[worker] = self.stage.worker(worker, *options)

    def workers(self):
        if self.remote:
            return [started.process for started in self.remote.values()]
        with suppress(psutil.NoSuchProcess):
            self.seen += (current := self.main.workers())
            return current
        return []

    def strike(self, mishap):
        if mishap.endswith("links"):
            if self.proxy:
                self.proxy.impair(*((0.005, 0) if "slow" in mishap else (0, 1.5)))
                self.happened[mishap] += 1
            return
        victim = self.random.randrange(self.size)
        workers = self.workers()
        with suppress(psutil.NoSuchProcess, IndexError):
            if mishap == "freeze worker":
                workers[victim].suspend()
                self.frozen.append(workers[victim])
            elif mishap == "thaw workers":
                while self.frozen:
                    self.frozen.pop().resume()
            elif mishap.endswith("worker"):
                workers[victim].kill()
        if mishap == "restart worker" and self.remote:
            self.start_worker(victim)
        elif mishap == "restart worker":
            mishap = "kill worker"
        elif mishap.endswith("main"):
            self.main.process.send_signal(signal.SIGKILL if "kill" in mishap else signal.SIGINT)
            assert self.main.wait() in (*self.endings, 130, -signal.SIGKILL, -signal.SIGINT), (
                self.main.stderr
            )
            assert "Traceback" not in self.main.stderr, self.main.stderr
            if self.remote:
                self.keep_one_worker()
            self.main = self.stage.bgc("train", *self.options, "--resume", self.stage.run)
            self.await_resumption()
        self.happened[mishap] += 1

    def keep_one_worker(self):
        """A resumed run waits ten minutes for its first worker, and takes no convicted one."""
        convicted = {event["worker"] for event in events(self.stage.run, "conviction")}
        eligible = {w: one.process for w, one in self.remote.items() if w not in convicted}
        if eligible and not any(is_alive(p) and p not in self.frozen for p in eligible.values()):
            self.start_worker(min(eligible))

    def await_resumption(self):
        wait_until(lambda: "step " in self.main.stderr or self.is_over())

    def is_over(self):
        return self.main.process.poll() is not None or (self.stage.run / "result.json").exists()

    def play(self):
        for step in sorted(self.random.sample(range(STEPS - 20), self.random.randint(2, 5))):
            wait_until(lambda step=step: last_step(self.stage.run) >= step or self.is_over())
            time.sleep(self.random.random() * 0.005)
            if not self.is_over():
                self.strike(self.random.choice(MISHAPS))
        assert self.main.wait() in self.endings, self.main.stderr
        assert "Traceback" not in self.main.stderr, self.main.stderr
        if self.main.wait() == 3:
            audit = bgc_async.audit_run(self.stage.run, replay=True)
            self.happened["exit 3"] += 1
        else:
            result = self.main.result()
            assert result["model_sha256"] == single_digest(**self.model), "wrong digest"
            audit = bgc_async.audit_run(self.stage.run, expect=result["log_head"])
        assert audit.valid, audit.describe()
        assert not audit.unchecked_steps
        assert set(audit.convicted) <= set(self.attacks), "an honest worker is convicted"
        for proof in self.stage.run.glob("proofs/*.npz"):
            self.happened["proofs"] += 1
            assert int(proof.stem.partition("-")[2]) in audit.convicted
        wait_until(lambda: not any(map(is_alive, self.seen)))
        wait_until(lambda: not list(self.stage.temporary.glob("bgc-*")))
        return self.happened + Counter(runs=1, convictions=len(audit.convicted))


def run_once(seed):
    with tempfile.TemporaryDirectory() as folder, Stage(folder) as stage:
        return Chaos(seed, stage).play()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=3)
    options = parser.parse_args()
    totals, failed = Counter(), []
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first_seed, options.first_seed + options.runs)
        for seed, outcome in [(seed, pool.submit(run_once, seed)) for seed in seeds]:
            if error := outcome.exception():
                failed.append(seed)
                print(f"seed {seed} FAILED: {error!r}", flush=True)
            else:
                totals += outcome.result()
                print(f"seed {seed} ok", flush=True)
    print(f"{options.runs - len(failed)} of {options.runs} right; {dict(totals)}; failed: {failed}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
