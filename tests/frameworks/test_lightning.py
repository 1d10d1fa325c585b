"""`Protect`, with unprotected Lightning as its oracle."""

import psutil
import pytest

import bgc_async
from bgc_async import InputError
from tests.torch_support import CLUSTER, F, assert_same_bits, rows, torch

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


def test_a_liar_and_a_resume_change_no_bit():
    fit(expected := Ramped(), single())
    first = Protect(micro_batch=2, attacks={1: "sign-flip,start=1"}, **CLUSTER)
    fit(Ramped(), first, Quit()).save_checkpoint("one.ckpt")
    fit(resumed := Ramped(), second := Protect(micro_batch=2, **CLUSTER), resume="one.ckpt")
    assert_same_bits(resumed, expected)
    assert first.convicted == second.convicted == [1]
    assert bgc_async.audit_run(first.run_dir, model=FACTORY).convictions[0]["basis"] == "data"


@pytest.mark.slow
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


def test_a_torchmetric_that_misses_rows_is_named():
    class Scored(Ramped):
        def __init__(self):
            super().__init__()
            self.train_accuracy = MulticlassAccuracy(2, average="micro")

        def training_step(self, batch):
            self.train_accuracy(logits := self.net(batch[0]), batch[1])
            self.log("accuracy", self.train_accuracy)
            return F.cross_entropy(logits, batch[1])

    told = []
    trainer = fit(Scored(), single(on_event=told.append), max_epochs=1)
    assert any("train_accuracy" in event["text"] for event in told if event.get("is_warning"))
    assert 0 <= trainer.callback_metrics["accuracy"] <= 1


def test_what_it_cannot_support_is_refused_by_name_and_leaves_no_worker():
    class Nosy(Ramped):
        def training_step(self, batch):
            return self.net(batch[0]).sum() * len(self.trainer.callbacks)

    before, (manual := Ramped()).automatic_optimization = psutil.Process().children(), False
    with pytest.raises(InputError, match="manual optimisation"):
        fit(manual, single(), gradient_clip_val=None, accumulate_grad_batches=1)
    with pytest.raises(InputError, match="64-true"):
        fit(Ramped(), single(), precision="64-true")
    with pytest.raises(InputError, match=r"no trainer\.callbacks"):
        fit(Nosy(), Protect(**CLUSTER))
    assert set(psutil.Process().children()) <= set(before)
