"""What --compress costs in quality, on the jobs of `local_steps.py` and on a pretrained model."""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pydoc_data.topics import topics
from statistics import mean

import bgc_async

from .local_steps import image_accuracy, text_loss
from .models import pretrained, token_loss
from .sizes import Sizes

LORA = {"local_steps": 10, "islands": 2, "batch_size": 4, "lr": 1e-3}
_TOKENS, _TEST_ROWS = 32, 256


def _lora_loss(sizes: Sizes, seed: int, inner: int, steps: int | None = None, **options) -> float:
    """On Python's help. With no steps, that of the model as it was published."""
    import torch
    import transformers

    name, text = sizes.lora[0], "".join(topics.values())
    if name:
        tokens = transformers.AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids
    else:
        tokens = [ord(letter) % 64 for letter in text]
    rows = torch.tensor(tokens[: len(tokens) // _TOKENS * _TOKENS]).view(-1, _TOKENS)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    module = pretrained(name, is_lora=True)
    with tempfile.TemporaryDirectory() as folder:
        if steps != 0:
            result = bgc_async.train(
                torch.utils.data.Subset(rows, range(_TEST_ROWS, len(rows))),
                model=module,
                loss=token_loss,
                **LORA | options | {"steps": sizes.lora[1], "seed": seed},
                test_fraction=0,
                single=True,
                out=folder,
            )
            module.load_state_dict(result.state_dict())
    with torch.no_grad():
        return mean(token_loss(module.eval(), some).item() for some in rows[:_TEST_ROWS].split(16))


def compression(sizes: Sizes) -> dict:
    """For each job and seed, the score without it and with it."""
    logging.disable()
    jobs = {"images": image_accuracy, "text": text_loss, "lora": _lora_loss}
    with ProcessPoolExecutor(2) as pool:
        runs = {
            name: [
                [
                    pool.submit(job, sizes, seed, sizes.inner_steps, compress=compress)
                    for seed in range(sizes.seeds)
                ]
                for compress in (False, True)
            ]
            for name, job in jobs.items()
        }
        untuned = pool.submit(_lora_loss, sizes, 0, 0, steps=0)
    scores = {name: [[run.result() for run in way] for way in ways] for name, ways in runs.items()}
    return {"scores": scores, "untuned": untuned.result(), "lora": LORA}
