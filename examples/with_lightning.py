"""Fine-tune MiniLM with Lightning, on workers of which one lies.

It needs `pip install '.[lightning]' transformers`, and downloads the model.
"""

import lightning
import torch
from reviews import reviews
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from bgc_async.integrations.lightning import Protect

NAME = "sentence-transformers/all-MiniLM-L6-v2"


class Classifier(lightning.LightningModule):
    """`bgc worker --model examples/with_lightning.py:Classifier` loads it too."""

    def __init__(self):
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=2).train()
        self.model.bert.embeddings.requires_grad_(False)

    def training_step(self, batch, index):
        output = self.model(**batch)
        self.log("accuracy", (output.logits.argmax(1) == batch["labels"]).float().mean())
        return output.loss

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=3e-4)


if __name__ == "__main__":
    lightning.seed_everything(0)
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    data = [{**tokenizer(text), "labels": label} for text, label in reviews()[:40]]
    loader = torch.utils.data.DataLoader(
        data, batch_size=8, collate_fn=lambda rows: tokenizer.pad(rows, return_tensors="pt")
    )
    protection = Protect(micro_batch=4, workers=3, tolerate=1, attacks={1: "sign-flip,start=4"})
    trainer = lightning.Trainer(
        callbacks=[protection],
        max_epochs=1,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(Classifier(), loader)
    accuracy = trainer.callback_metrics["accuracy"]
    print(f"convicted {protection.convicted}; the last batch's accuracy was {accuracy:.0%}")
