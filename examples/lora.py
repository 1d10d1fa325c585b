"""Fine-tune distilgpt2 with LoRA in a loop of your own, on workers of which one lies.

It needs `pip install '.[transformers]' peft`, and downloads the model.
"""

import sys

import torch
from peft import LoraConfig, get_peft_model
from reviews import reviews
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

import bgc_async

NAME = "distilbert/distilgpt2"


def build():
    """`bgc worker --model examples/lora.py:build` loads the same module."""
    lora = LoraConfig(lora_dropout=0.05, fan_in_fan_out=True, task_type="CAUSAL_LM")
    return get_peft_model(AutoModelForCausalLM.from_pretrained(NAME), lora).train()


def batches():
    tokenizer = AutoTokenizer.from_pretrained(NAME, pad_token="<|endoftext|>")

    def collate(pairs):
        batch = tokenizer([text for text, _ in pairs], padding=True, return_tensors="pt")
        return {**batch, "labels": batch.input_ids.masked_fill(batch.attention_mask == 0, -100)}

    return DataLoader(reviews()[:24], batch_size=6, collate_fn=collate)


def fine_tune(**options):
    torch.manual_seed(0)
    module, losses = build(), []
    optimizer = torch.optim.AdamW(module.parameters(), lr=0.005)
    with bgc_async.protect(module, micro_batch=3, **options) as cluster:
        for batch in batches():
            optimizer.zero_grad()
            loss = module(**batch).loss
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
    print(f"{options}: the loss went from {losses[0]:.3f} to {losses[-1]:.3f}")
    return module.state_dict(), cluster.convicted


if __name__ == "__main__":
    attacked, convicted = fine_tune(workers=2, tolerate=1, attacks={1: "sign-flip,start=3"})
    honest, _ = fine_tune(single=True)
    is_equal = all(torch.equal(attacked[name], honest[name]) for name in honest)
    print(f"convicted {convicted}; equal to one process, bit for bit: {is_equal}")
    sys.exit(not is_equal)
