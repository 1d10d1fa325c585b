"""Fine-tune a Hugging Face language model with LoRA, on workers of which one lies.

It needs `pip install transformers peft`. The model is built from a config, so nothing is
downloaded; `AutoModelForCausalLM.from_pretrained` and a real tokenizer drop in the same way.
"""

import random
import sys

import torch
from peft import LoraConfig, get_peft_model
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader
from transformers import LlamaConfig, LlamaForCausalLM

import bgc_async

WORDS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def build():
    """The module and its loss. `bgc worker --model examples/lora.py:build` loads them too."""
    config = LlamaConfig(
        vocab_size=128,
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        tie_word_embeddings=True,
        initializer_range=0.1,
    )
    lora = LoraConfig(r=8, lora_dropout=0.05, target_modules="all-linear", task_type="CAUSAL_LM")
    return bgc_async.TorchModel(get_peft_model(LlamaForCausalLM(config), lora), loss=compute_loss)


def compute_loss(module, batch):
    return module(**batch).loss  # A mean over the tokens that are not padding.


def collate(texts):
    """One token a letter, padded to the longest text of the batch."""
    ids = pad_sequence([torch.tensor(list(text.encode())) for text in texts], batch_first=True)
    return {"input_ids": ids, "attention_mask": ids > 0, "labels": ids.masked_fill(ids == 0, -100)}


def fine_tune(**options):
    torch.manual_seed(0)
    draw = random.Random(0).randrange
    texts = [" ".join(WORDS[(start := draw(8)) : start + 1 + draw(5)]) for _ in range(230)]
    module = build().module
    optimizer = torch.optim.AdamW(module.parameters(), lr=0.01)
    with bgc_async.protect(module, compute_loss, micro_batch=4, **options) as cluster:
        losses = []
        for batch in DataLoader(texts, batch_size=16, shuffle=True, collate_fn=collate):
            optimizer.zero_grad()
            losses.append(cluster.backward(batch).item())
            torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
            optimizer.step()
    print(f"{options}: the loss went from {losses[0]:.3f} to {losses[-1]:.3f}")
    return module.state_dict(), cluster.convicted


if __name__ == "__main__":
    attacked, convicted = fine_tune(workers=4, tolerate=1, attacks={1: "sign-flip,start=5"})
    honest, _ = fine_tune(single=True)
    is_equal = all(torch.equal(attacked[name], honest[name]) for name in honest)
    print(f"convicted {convicted}; equal to one process, bit for bit: {is_equal}")
    sys.exit(not is_equal)
