"""Code that workers load by name."""

import time


class Ratchet:
    """Answers rightly, and three times later in each step."""

    def respond(self, query, honest, view):
        time.sleep(0.002 * 3 ** min(query.step, 7))
        return honest


def module():
    from torch import nn

    return nn.Sequential(nn.Linear(64, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 10))
