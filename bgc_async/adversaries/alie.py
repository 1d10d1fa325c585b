from statistics import NormalDist

from ..samples import Array
from .forgery import GradientAttack, Share
from .view import View


class ALittleIsEnough(GradientAttack):
    """Claim μ − z · σ, which hides within the spread of the true gradients.

    μ and σ are taken over all shares, for each coordinate. With n workers and m liars, the liars
    need k = ⌊n/2 + 1⌋ − m honest workers for a majority, and z defaults to Φ⁻¹(1 − k / (n − m)).
    Here k is at least 1 and that default at least 0.

    Under `protect` or with a Dataset, a liar sees only the shares that it holds. With a single one,
    μ is the truth and it tells no lie.

    Source: Baruch et al., "A Little Is Enough: Circumventing Defenses For Distributed Learning",
    NeurIPS 2019.

    Example: `--attack 1,4=alie,z=1.5`
    """

    omniscient = True

    def __init__(self, z: float | None = None) -> None:
        self.z = z

    def forge(self, gradient: Array, share: Share) -> Array:
        mean, deviation = share.statistics()
        return mean - (_largest_hidden_z(share.view) if self.z is None else self.z) * deviation


def _largest_hidden_z(view: View) -> float:
    workers, liars = len(view.workers), len(view.coalition)
    supporters = max(1, workers // 2 + 1 - liars)
    return NormalDist().inv_cdf(1 - supporters / max(workers - liars, 2 * supporters))
