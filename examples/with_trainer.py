"""Fine-tune MiniLM with Hugging Face's Trainer, on workers of which one lies.

It needs `pip install '.[transformers]'`, and downloads the model.
"""

from reviews import reviews
from transformers import (
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    set_seed,
)

from bgc_async.integrations.transformers import protect_trainer

NAME = "sentence-transformers/all-MiniLM-L6-v2"


def build():
    """`bgc worker --model examples/with_trainer.py:build` loads the same Trainer."""
    set_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    model = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=2)
    model.bert.embeddings.requires_grad_(False)
    data = [{**tokenizer(text), "labels": label} for text, label in reviews()]
    arguments = TrainingArguments(
        "logs/trainer",
        num_train_epochs=1,
        per_device_train_batch_size=8,
        gradient_accumulation_steps=2,
        learning_rate=3e-4,
        save_strategy="no",
        use_cpu=True,
    )
    return Trainer(
        model, arguments, train_dataset=data[8:], eval_dataset=data[:8], processing_class=tokenizer
    )


if __name__ == "__main__":
    trainer, attacks = build(), {1: "sign-flip,start=4"}
    before = trainer.evaluate()["eval_loss"]
    with protect_trainer(trainer, micro_batch=4, workers=3, tolerate=1, attacks=attacks) as cluster:
        trainer.train()
    after = trainer.evaluate()["eval_loss"]
    print(f"convicted {cluster.convicted}; the test loss went from {before:.3f} to {after:.3f}")
