"""Small LightningModules. Keyed and Dask workers load them from here."""

import lightning
import torch
from torch import nn


class Ramped(lightning.LightningModule):
    def __init__(self, dropout=0.3, decay=0.01):
        super().__init__()
        self.save_hyperparameters()
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(8, 8), nn.Dropout(dropout), nn.Tanh(), nn.Linear(8, 2))

    def training_step(self, batch, batch_idx):
        features, labels = batch
        error = nn.functional.cross_entropy(logits := self.net(features), labels)
        ramp = self.current_epoch + self.global_step / self.trainer.estimated_stepping_batches
        accuracy = (logits.argmax(1) == labels).float().mean()
        self.log("error", error, True, on_epoch=True, batch_size=len(labels))
        self.log_dict({"accuracy": accuracy, "lr": self.optimizers().param_groups[0]["lr"]})
        penalty = self.net[0].weight.square().sum() * (ramp + batch_idx) * self.hparams.decay
        return {"loss": error + penalty, "penalty": penalty.detach()}

    def on_train_epoch_end(self):
        self.hparams.decay *= 2

    def on_load_checkpoint(self, checkpoint):
        self.hparams.update(checkpoint["hyper_parameters"])

    def validation_step(self, batch, batch_idx):
        self.log("val_error", nn.functional.cross_entropy(self.net(batch[0]), batch[1]))

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 0.3, momentum=0.5)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]
