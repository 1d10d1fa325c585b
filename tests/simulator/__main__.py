"""The real main node, workers, log, audit and proofs, on links in memory and a virtual clock.

python -m tests.simulator --seeds 10000      a sweep
python -m tests.simulator --seed 17          one seed again, which keeps its run in logs/
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tests.simulator.sweep import MODES, sweep


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--faulty", choices=MODES, default="workers")
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seed", type=int)
    options, started = parser.parse_args(), time.monotonic()
    if options.seed is not None:
        Path("logs").mkdir(exist_ok=True)
        print(folder := tempfile.mkdtemp(prefix=f"seed-{options.seed}-", dir="logs"))
        print(dict(MODES[options.faulty](options.seed, folder)))
        return 0
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    totals, failures = sweep(options.faulty, seeds)
    count = totals.pop("seed")
    rate = count / (time.monotonic() - started)
    print(f"{count - len(failures)} of {count} right, {rate:.1f} a second; {dict(totals)}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
