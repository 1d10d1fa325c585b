import numpy as np

from ..samples import Array
from .forgery import SampleAttack, Share


class LabelFlip(SampleAttack):
    """Compute honestly on false labels: classes − 1 − y, or −y in a regression.

    A negative label, as PyTorch's −100, stays as it is.

    It needs samples, so it runs in training and not in `simulate`.

    Example: `--attack 1,4=label-flip`
    """

    def forge(self, features: Array, targets: Array, share: Share) -> tuple[Array, Array]:
        classes = share.view.classes
        if not classes:
            return features, -targets
        return features, np.where(targets >= 0, classes - 1 - targets, targets)
