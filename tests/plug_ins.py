"""Code that workers load by name."""

import os
import time
from pathlib import Path

import numpy as np


class Ratchet:
    """Answers rightly, and three times later in each step."""

    def respond(self, query, honest, view):
        time.sleep(0.002 * 3 ** min(query.step, 7))
        return honest


class Dawdler:
    """Answers rightly but late, until there is a file "hurry": a run outlasts what a test does."""

    def respond(self, query, honest, view):
        time.sleep(0 if Path("hurry").exists() else 0.2)
        return honest


class Holder:
    """Makes a file "held", and answers rightly once there is a file "hurry"."""

    def respond(self, query, honest, view):
        Path("held").touch()
        while not Path("hurry").exists():
            time.sleep(0.01)
        return honest


def module():
    from torch import nn

    return nn.Sequential(nn.Linear(64, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 10))


class Sleeper:
    """A model whose every micro-batch takes the seconds that its process is told."""

    def initial(self, seed):
        return np.ones(3)

    def gradient(self, parameters, features, targets, seed):
        time.sleep(float(os.environ.get("SECONDS_A_UNIT", 0)))
        return 1.0, parameters - features[:, :3].mean(axis=0)
