"""A dishonest main node sends an honest keyed worker anything, and tries to prove that it lied."""

import copy
import importlib.util
import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bgc_async.coding.assignments import cyclic
from bgc_async.coding.code import Code
from bgc_async.models.packing import pack, unpack
from tests.audit.framing import Operator
from tests.simulator.checks import require
from tests.simulator.faulty import any_message

_HERE = Path(__file__).parent
_FUNCTION = {"model": f"{_HERE.parent}/plug_ins.py:Sleeper", "micro_batch": 4}
_MODULE = {"model": f"{_HERE}/modules.py:Stateful", "micro_batch": 6}
_LOCAL = {"local_steps": 2, "islands": 4}
MODELS = [{}, _LOCAL, _LOCAL | {"compress": True}, _FUNCTION]
MODELS += [_MODULE, _MODULE, _MODULE | _LOCAL | {"compress": True}] * bool(
    importlib.util.find_spec("torch")
)
_PART = ["other", [], "a part of the module"]
_INTERNALS = {
    "_modules": ["dict", [_PART, _PART], ["'0'", "'3'"]],
    "_buffers": ["dict", [], []],
    "_parameters": ["dict", [], []],
    "_forward_hooks": ["dict", [], []],
    "forward": None,
    "training": False,
}
"""Of a module, with values that would change what it computes."""


def mutated(rng, tree):
    """A JSON value with one thing changed, somewhere in it."""
    if isinstance(tree, dict | list) and tree and rng.random() < 0.9:
        tree = copy.copy(tree)
        at = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
        if rng.random() < 0.15:
            del tree[at]
        else:
            tree[at] = mutated(rng, tree[at])
        return tree
    if isinstance(tree, int | float):
        return rng.choice([float(tree), int(tree), bool(tree), tree + 1, tree - 1, 2 * tree, 0])
    return rng.choice([None, 1, 1.0, "", [], {}])


class Framer(Operator):
    def __init__(self, rng):
        super().__init__(**rng.choice(MODELS))
        self.rng, self.held = rng, []
        self._true = self.job, self.spec, self.constants, self.parameters, self.draw

    def tampered(self, packed):
        rng = self.rng
        if packed.dtype != np.uint8:
            return rng.choice([packed + 1, packed / 3, packed * 2**20, packed[:-1], packed[::-1]])
        header, arrays = unpack(packed)
        if "state" in header and rng.random() < 0.7:
            return pack(*self._with_attribute(header, arrays))
        if arrays and rng.random() < 0.3:
            rng.choice(arrays := [array.copy() for array in arrays]).flat[:1] = rng.choice([0, 127])
            return pack(header, arrays)
        return pack(mutated(rng, header), arrays)

    def _with_attribute(self, header, arrays):
        """Any value that the module has, or one of its internals, under any name and role."""
        rng, (base, values) = self.rng, unpack(self._true[2])
        entries, start = {}, 0
        for name, (_, tree, count) in base["state"].items():
            entries[name], start = (tree, values[start : start + count]), start + count
        name = rng.choice(list(entries))
        tree, own = entries[rng.choice([name, name, rng.choice(list(entries))])]
        if rng.random() < 0.3:
            field, tree = rng.choice(list(_INTERNALS.items()))
            name, own = ".".join([*name.split(".")[: -rng.choice([1, 2])], field]), []
        elif not own:
            tree = mutated(rng, tree)
        role = rng.choice(["attribute", "attribute", "buffer", "frozen"])
        state, kept, start = {}, [], 0
        for other, entry in header["state"].items():
            count = entry[2] if entry else 0
            if other != name:
                state[other], kept = entry, [*kept, *arrays[start : start + count]]
            start += count
        entry = None if rng.random() < 0.1 else [role, tree, len(own)]
        return header | {"state": state | {name: entry}}, kept + (own if entry else [])

    def change_the_rules(self):
        self.spec = mutated(self.rng, self.spec)
        self.brief()

    def change_the_constants(self):
        self.constants = self.tampered(self.constants)
        self.brief()

    def change_the_samples(self):
        factor = self.rng.choice([-1, 1 / 3, 2.0**20, np.nan])
        self.resample(lambda features: features * np.float32(factor))
        self.brief()

    def change_the_assignment(self):
        size = self.rng.randint(2, 5)
        self.code, self.number = Code(cyclic(size, 2)), self.rng.randrange(size)
        self.brief()

    def change_the_step(self):
        numbers = self.rng.choices(self.draw.numbers.tolist(), k=self.rng.randint(1, 6))
        numbers = self.rng.choice([numbers, sorted(numbers), sorted(set(numbers))])
        self.draw = replace(self.draw, step=self.rng.randrange(3), numbers=np.array(numbers))

    def change_the_parameters(self):
        self.parameters = self.tampered(self.parameters)

    def leave_something_behind(self):
        """In a request that it signs nothing for, or nothing that is kept."""
        poison = self.tampered(self.parameters)
        if self.rng.random() < 0.5:
            self.probe(poison)
        else:
            self.ask_for_work(poison)

    def send_anything(self):
        self.worker.reply_to(any_message(self.rng, 1))

    def start_afresh(self):
        self.job, self.spec, self.constants, self.parameters, self.draw = self._true
        self.brief()

    def accusations(self):
        """Of each kind, and mixed with those that it holds from before."""
        rng, units = self.rng, self.work().batch.units
        spans = [sorted(rng.sample(range(units + 1), 2)) for _ in range(rng.randint(1, 3))]
        proofs = [self.proof()]
        with suppress(Exception):
            proofs.append(self.sum(*spans[0]))
        with suppress(Exception):
            proofs.append(self.proof(rng.randrange(units), *spans, coordinate=rng.randrange(8)))
        if self.held:
            other = rng.choice(self.held)
            mixed = {name: other[name] for name in other if rng.random() < 0.3}
            proofs.append(rng.choice(proofs) | mixed)
        self.held += proofs
        return proofs


_MOVES = [
    *[Framer.leave_something_behind] * 6,
    *[Framer.change_the_parameters] * 2,
    Framer.change_the_rules,
    Framer.change_the_constants,
    Framer.change_the_samples,
    Framer.change_the_assignment,
    Framer.change_the_step,
    Framer.send_anything,
]


def check_framing(seed):
    """Returns what happened, counted."""
    rng, seen = random.Random(seed), Counter()
    framer = Framer(rng).brief()
    for _ in range(2):
        for move in rng.choices(_MOVES, k=rng.randint(1, 3)):
            # The worker may refuse, and the main node's own tools may choke on what it made up.
            with suppress(Exception):
                move(framer)
        try:
            proofs = framer.accusations()
        except Exception:
            seen["refusal"] += 1
            framer.start_afresh()
            continue
        for proof in proofs:
            sentence = framer.verdict(proof)
            require("this key lied" not in sentence, f"an honest worker is framed: {sentence}")
            seen["true statement" if sentence.endswith("is true") else "void proof"] += 1
    return seen
