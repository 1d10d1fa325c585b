from collections import defaultdict

import numpy as np

from ..samples import Array
from .forgery import GradientAttack, Share, held_shares
from .view import View


class Stale(GradientAttack):
    """Claim each share's gradient from `age` steps ago, as a worker that lags behind would.

    If the share had no units then, it claims the last one before that. Where there is none, as in
    step 0, it claims zeros.

    Example: `--attack 1,4=stale,age=3,start=10`
    """

    def __init__(self, age: int = 1) -> None:
        if age < 1:
            raise ValueError("age must be at least 1")
        self.age = age
        self._history: defaultdict[object, dict[int, Array]] = defaultdict(dict)

    def watch(self, view: View) -> None:
        for share in held_shares(view):
            self.forge(share.gradient(), share)

    def forge(self, gradient: Array, share: Share) -> Array:
        by_step = self._history[share.number, len(gradient)]
        by_step[share.view.step] = gradient
        old = sorted(step for step in by_step if step <= share.view.step - self.age)
        for step in old[:-1]:
            del by_step[step]
        return by_step[old[-1]] if old else np.zeros_like(gradient)
