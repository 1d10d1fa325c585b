from ..samples import Array
from .forgery import GradientAttack, Share


class Mimic(GradientAttack):
    """Claim one share's true gradient for every share, so that its data counts too often.

    It copies share `target`. Without one, or in a step where it cannot see that share, it copies
    the share that the fewest liars hold. If it sees only one share, it tells no lie.

    Source: Karimireddy, He and Jaggi, "Byzantine-Robust Learning on Heterogeneous Datasets via
    Bucketing", arXiv:2006.09365.

    Example: `--attack 1,4=mimic,target=0`
    """

    omniscient = True

    def __init__(self, target: int | None = None) -> None:
        if target is not None and target < 0:
            raise ValueError("target is a share's number, from 0")
        self.target = target

    def forge(self, gradient: Array, share: Share) -> Array:
        return share.view.remember(
            "copied", lambda: min(share.everyone(), key=self._rank).gradient()
        )

    def _rank(self, share: Share) -> tuple[bool, int, bool]:
        view, holders = share.view, set(share.view.holders(share.units[0]))
        liars = holders.intersection(view.coalition)
        return share.number != self.target, len(liars), view.worker in holders
