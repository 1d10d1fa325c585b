"""Small Trainers. Keyed and Dask workers load them from here."""

import tempfile

import torch
import transformers
from transformers import Trainer, TrainingArguments

SIZES = {"vocab_size": 32, "hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}


def texts(count=20):
    generator = torch.Generator().manual_seed(0)
    ids = torch.randint(1, 32, (count, 8), generator=generator)
    mask = torch.arange(8) < torch.randint(2, 9, (count, 1), generator=generator)
    parts = zip(ids * mask, mask.long(), ids.masked_fill(~mask, -100), strict=True)
    return [dict(zip(("input_ids", "attention_mask", "labels"), one, strict=True)) for one in parts]


def llama(dropout=0.0):
    torch.manual_seed(0)
    config = transformers.LlamaConfig(num_hidden_layers=1, attention_dropout=dropout, **SIZES)
    return transformers.LlamaForCausalLM(config)


def arguments(kind=TrainingArguments, **options):
    usual = {"max_steps": 4, "per_device_train_batch_size": 5, "gradient_accumulation_steps": 2}
    usual |= {"optim": "sgd", "learning_rate": 0.5, "logging_steps": 1, "save_strategy": "no"}
    usual |= {"use_cpu": True, "disable_tqdm": True, "report_to": "none"}
    return kind(**{"output_dir": tempfile.gettempdir()} | usual | options)


def trainer(model=None, kind=Trainer, data=None, **options):
    data = data or texts()
    return kind(model or llama(), arguments(**options), train_dataset=data, eval_dataset=data[:6])


def noisy(**options):
    """It has all that `train()` itself sets up on the model."""
    options |= {"neftune_noise_alpha": 5, "activation_checkpointing": True, "bf16": True}
    return trainer(llama(0.2), **options)
