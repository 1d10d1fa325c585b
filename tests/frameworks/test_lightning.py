"""`Protect`, with unprotected Lightning as its oracle."""

import sys
from pathlib import Path

import pytest

import bgc_async
from tests.support import events, processes_below, python
from tests.torch_support import CLUSTER, F, assert_same_bits, flops_here, nn, rows, torch

lightning = pytest.importorskip("lightning")
pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("ignore")]

from torchmetrics.classification import MulticlassAccuracy  # noqa: E402

from bgc_async.integrations.lightning import Protect  # noqa: E402
from tests.frameworks.modules import Ramped  # noqa: E402

LOADER = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*rows(23)), batch_size=5)
FACTORY = f"{__file__.replace('test_lightning', 'modules')}:Ramped"


class Watcher(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.seen.append({k: v.item() for k, v in (trainer.callback_metrics | outputs).items()})


class Quit(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


def fit(module, *callbacks, resume=None, **options):
    usual = {"max_epochs": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 0.5}
    usual |= {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}
    usual |= {"enable_checkpointing": False, "enable_model_summary": False}
    trainer = lightning.Trainer(callbacks=list(callbacks), **usual | options)
    trainer.fit(module, LOADER, LOADER, ckpt_path=resume)
    return trainer


def single(**options):
    return Protect(micro_batch=2, single=True, **options)


@pytest.mark.parametrize(("precision", "tolerance"), [("32-true", 1e-5), ("bf16-mixed", 2e-2)])
def test_it_trains_and_logs_as_it_does_unprotected(precision, tolerance):
    fit(plain := Ramped(0), expected := Watcher(), precision=precision)
    fit(ours := Ramped(0), found := Watcher(), single(), precision=precision)
    torch.testing.assert_close(ours.state_dict(), plain.state_dict(), rtol=0, atol=tolerance)
    assert {"error_epoch", "accuracy", "lr", "penalty", "val_error"} < found.seen[-1].keys()
    if precision == "32-true":
        assert found.seen == [pytest.approx(one, abs=tolerance) for one in expected.seen]


@pytest.mark.slow
def test_a_liar_and_a_resume_change_no_bit():
    fit(expected := Ramped(), single())
    first = Protect(micro_batch=2, attacks={1: "sign-flip,start=1"}, **CLUSTER)
    fit(Ramped(), first, Quit()).save_checkpoint("one.ckpt")
    fit(resumed := Ramped(), second := Protect(micro_batch=2, **CLUSTER), resume="one.ckpt")
    assert_same_bits(resumed, expected)
    assert first.convicted == second.convicted == [1]
    assert bgc_async.audit_run(first.run_dir, model=FACTORY).convictions[0]["basis"] == "data"


@pytest.mark.long
def test_keyed_workers_build_the_module_and_a_convicted_key_stays_out(stage):
    _, listen, _, key, _, authorized = stage.make_keys(2)
    keys = {"listen": listen, "key": key, "authorized": authorized, "model": FACTORY}
    fit(expected := Ramped(), single())
    stage.worker(0, "--model", FACTORY), stage.worker(1, "--model", FACTORY, "--attack", "nudge")
    fit(Ramped(), first := Protect(micro_batch=2, tolerate=1, **keys), Quit()).save_checkpoint(
        "one.ckpt"
    )
    # The convicted key now has another number.
    (authorized / "host1.key").rename(authorized / "first.key")
    stage.worker(0, "--model", FACTORY)
    fit(ours := Ramped(), second := Protect(micro_batch=2, tolerate=1, **keys), resume="one.ckpt")
    assert (first.convicted, second.convicted) == ([1], [0])
    assert_same_bits(ours, expected)


class Scored(Ramped):
    def __init__(self, dropout):
        super().__init__(dropout)
        self.train_accuracy = MulticlassAccuracy(2, average="micro")

    def training_step(self, batch, index):
        self.train_accuracy(logits := self.net(batch[0]), batch[1])
        self.log("accuracy", self.train_accuracy, on_step=False, on_epoch=True)
        self.log("rate", self.lr_schedulers().get_last_lr()[0] * len(self.trainer.optimizers))
        self.print("batch", index)
        return None if index == 2 else F.cross_entropy(logits, batch[1])


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_step_may_use_its_trainer_keep_a_torchmetric_and_skip_a_batch(precision):
    expected = fit(plain := Scored(0), precision=precision, accumulate_grad_batches=1)
    found = fit(
        ours := Scored(0), protection := single(), precision=precision, accumulate_grad_batches=1
    )
    torch.testing.assert_close(ours.state_dict(), plain.state_dict())
    torch.testing.assert_close(found.callback_metrics, expected.callback_metrics)
    assert len(events(protection.run_dir, "step")) == 3 * 9


class Gan(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.automatic_optimization = False
        self.generator, self.critic = (
            nn.Sequential(nn.Linear(8, 32), nn.LeakyReLU(), nn.Linear(32, width))
            for width in (8, 1)
        )

    def training_step(self, batch):
        for_generator, for_critic = self.optimizers()
        noise = torch.randn_like(real := batch[0])
        losses = {
            for_generator: lambda: F.softplus(-self.critic(self.generator(noise))).mean(),
            for_critic: lambda: (
                F.softplus(self.critic(self.generator(noise).detach()))
                + F.softplus(-self.critic(real))
            ).mean(),
        }
        for optimizer, loss in losses.items():
            with self.toggled_optimizer(optimizer):
                self.manual_backward(loss())
                optimizer.step(), optimizer.zero_grad()

    def configure_optimizers(self):
        return [torch.optim.SGD(part.parameters(), 0.1) for part in (self.generator, self.critic)]


@pytest.mark.slow
def test_a_gan_with_manual_optimisation():
    manual = {"gradient_clip_val": None, "accumulate_grad_batches": 1}
    with flops_here() as alone:
        fit(plain := Gan(), **manual)
    fit(expected := Gan(), single(), **manual)
    with flops_here() as here:
        protection = Protect(micro_batch=2, attacks={1: "sign-flip,start=5"}, **CLUSTER)
        fit(ours := Gan(), protection, **manual)
    torch.testing.assert_close(ours.state_dict(), plain.state_dict())
    assert_same_bits(ours, expected)
    assert (protection.convicted, here() < alone() / 2) == ([1], True)


def test_going_back_to_a_checkpoint_undoes_no_conviction():
    first = Protect(micro_batch=2, attacks={1: "sign-flip,start=12"}, **CLUSTER)
    saving = lightning.pytorch.callbacks.ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    trainer = fit(module := Ramped(), first, saving, enable_checkpointing=True)
    trainer.validate(module, LOADER, ckpt_path="saved/epoch=0.ckpt", verbose=False)
    first.load_state_dict(
        torch.load("saved/epoch=0.ckpt", weights_only=False)["callbacks"]["Protect"]
    )
    assert first.state_dict()["convicted"] == first.convicted == [1]


OLD_NAME = """
import pytorch_lightning as lightning, torch
from bgc_async.integrations.lightning import Protect

class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(2, 1)
    def training_step(self, batch):
        return self.net(batch).square().mean()
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

protection = Protect(micro_batch=2, workers=2, tolerate=1, attacks={0: "nudge"})
trainer = lightning.Trainer(max_epochs=1, callbacks=[protection], enable_progress_bar=False)
trainer.fit(Module(), torch.utils.data.DataLoader(torch.randn(4, 2), 4))
print("convicted", protection.convicted)
"""


@pytest.mark.long
def test_under_its_old_package_name():
    done = python("-c", OLD_NAME)
    assert "convicted [0]" in done.stdout, done.stderr


def test_an_error_in_a_step_leaves_no_worker():
    class Failing(Ramped):
        def training_step(self, batch):
            return self.net(batch[0]).sum() * (1 // 0)

    before = processes_below()
    with pytest.raises(ZeroDivisionError):
        fit(Failing(), Protect(**CLUSTER))
    assert set(processes_below()) <= set(before)


AS_A_SCRIPT = """
import sys, lightning, torch, bgc_async
from bgc_async.integrations.lightning import Protect

class Module(lightning.LightningModule):
    def configure_model(self): self.layer = torch.nn.Linear(4, 1)
    def training_step(self, batch): return self.layer(batch).square().mean()
    def configure_optimizers(self): return torch.optim.SGD(self.parameters(), 0.1)

protection = Protect(listen=sys.argv[-1], workers=1, tolerate=0, out="run")
batches = None if bgc_async.is_worker() else torch.utils.data.DataLoader(torch.ones(8, 4), 4)
lightning.Trainer(max_epochs=1, callbacks=[protection], logger=False).fit(Module(), batches)
"""


@pytest.mark.slow
def test_a_worker_runs_the_script_without_its_data(stage):
    Path("train.py").write_text(AS_A_SCRIPT)
    main = stage.start(sys.executable, "train.py", stage.reserve_endpoint())
    worker = stage.join(stage.invite(), "ada", "--model", "train.py", "--threads", 1)
    assert (worker.wait(), main.wait()) == (0, 0), worker.stderr
    assert [list(step["responses"]) for step in events("run", "step")] == [["0"]] * 4
    assert bgc_async.audit_run("run", weights=next(Path().glob("checkpoints/*"))).valid
