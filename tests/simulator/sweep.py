"""Many seeds, in either mode."""

import tempfile
from collections import Counter

from tests.simulator.checks import IN_MEMORY, check_run
from tests.simulator.dishonest import check_framing
from tests.simulator.scenario import draw_scenario


def _check_calls(seed, folder):
    from tests.simulator.calls import check_calls

    return check_calls(seed, folder)


MODES = {
    "workers": lambda seed, folder: check_run(draw_scenario(seed), folder),
    "main-node": lambda seed, folder: check_framing(seed),
    "calls": _check_calls,
}
"""By who is faulty. The calls of `protect` meet both, and need PyTorch."""


def sweep(mode, seeds):
    """Returns what happened in all, and the error of each seed that failed."""
    totals, failures = Counter(), {}
    for seed in seeds:
        totals["seed"] += 1
        try:
            with tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder:
                totals += MODES[mode](seed, folder)
        except Exception as error:
            failures[seed] = error
            print(f"FAILED: {error!r}", flush=True)
            print(f"  python -m tests.simulator --faulty {mode} --seed {seed}", flush=True)
    return totals, failures
