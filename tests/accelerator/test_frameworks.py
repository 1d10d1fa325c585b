"""Trainer and Lightning on an accelerator, against their unprotected runs."""

from contextlib import nullcontext

from tests.accelerator.support import DEVICE, language_model, network, on_host, tokens
from tests.torch_support import CLUSTER, classify, distance, rows, torch

OPTIONS = CLUSTER | {"micro_batch": 2, "attacks": {1: "sign-flip,start=2"}}


def test_trainer(monkeypatch):
    from transformers import Trainer, TrainingArguments

    from bgc_async.integrations.transformers import protect_trainer

    monkeypatch.setenv("ACCELERATE_TORCH_DEVICE", DEVICE)

    class Arguments(TrainingArguments):
        n_gpu = 1

        @property
        def device(self):
            super().device  # noqa: B018  It sets up accelerate.
            return torch.device(DEVICE, 0)

    def weights(protection):
        options = {"optim": "sgd", "learning_rate": 0.5, "dataloader_pin_memory": False}
        options |= {"max_steps": 3, "save_strategy": "no", "report_to": "none"}
        data = [{"input_ids": one, "labels": one} for one in tokens(count=24)["labels"].cpu()]
        trainer = Trainer(language_model(), Arguments("saved", **options), train_dataset=data)
        with protection(trainer) as cluster:
            trainer.train()
        assert trainer.model.device.type == DEVICE
        return on_host(trainer.model.state_dict()), cluster

    ours, cluster = weights(lambda trainer: protect_trainer(trainer, **OPTIONS))
    assert cluster.convicted == [1]
    assert distance(ours, weights(nullcontext)[0]) < 1e-5


def test_lightning():
    import lightning
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    from bgc_async.integrations.lightning import Protect

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = network().cpu()

        def training_step(self, batch):
            assert batch[0].device.type == DEVICE
            return classify(self.network, batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.5)

    def weights(*callbacks):
        torch.manual_seed(0)
        place = {"accelerator": "cuda", "devices": 1}
        if DEVICE != "cuda":
            place = {"strategy": SingleDeviceStrategy(torch.device(DEVICE, 0), Accelerator())}
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*rows()), 8)
        trainer = lightning.Trainer(max_epochs=1, callbacks=list(callbacks), **place, **quiet)
        trainer.fit(module := Module(), loader)
        return on_host(module.state_dict())

    ours = weights(protection := Protect(**OPTIONS))
    assert protection.convicted == [1]
    assert distance(ours, weights()) < 1e-5
