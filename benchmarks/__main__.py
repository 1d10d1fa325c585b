"""Measure everything, and write docs/benchmarks.md with its figures. Runs on Linux."""

import argparse
import json
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

# Before NumPy loads. Every contender gets one thread a process, as local workers do.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", FLWR_TELEMETRY_ENABLED="0")

import jinja2
import psutil

from . import overhead, peers, plots, portable, scaling
from .sizes import TINY, Sizes

MEASURES = [
    overhead.reference_job,
    overhead.convicting_step,
    overhead.cnn,
    overhead.protect,
    portable.portable,
    scaling.decoding_beside_krum,
    scaling.main_node_memory,
    scaling.growth,
    scaling.start_up,
    scaling.kappa,
    peers.accuracy,
]


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "torch", "flwr"))
    return (
        f"{psutil.cpu_count()} cores of {next(names, platform.machine())}, "
        f"Python {platform.python_version()}, {libraries}"
    )


def measure(sizes: Sizes, jobs: list) -> dict:
    found, started = {"machine": machine()}, time.monotonic()
    for job in jobs:
        found[job.__name__] = job(sizes)
        print(f"{time.monotonic() - started:5.0f} s  {job.__name__}", flush=True)
    return found | ({"minutes": (time.monotonic() - started) / 60} if jobs == MEASURES else {})


def write_page(found: dict, sizes: Sizes, out: Path) -> None:
    (out / "images").mkdir(parents=True, exist_ok=True)
    plots.draw_accuracy(found["accuracy"], out / "images" / "accuracy.png")
    plots.draw_kappa(found["kappa"], out / "images" / "kappa.png")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    page = environment.get_template("page.md.jinja").render(**found, sizes=sizes)
    (out / "benchmarks.md").write_text(page)
    print(f"wrote {out / 'benchmarks.md'}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--fashion", default="/usr/share/datasets/fashion-mnist", metavar="FOLDER")
    parser.add_argument(
        "--tiny", action="store_true", help="made-up data; the figures mean nothing"
    )
    parser.add_argument("--out", type=Path, default=Path("docs"), metavar="FOLDER")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=[job.__name__ for job in MEASURES],
        help="measure these again, and reuse the last run's figures for the rest",
    )
    options = parser.parse_args()
    sizes = TINY if options.tiny else Sizes(options.fashion)
    record = Path("logs", "benchmarks-tiny.json" if options.tiny else "benchmarks.json")
    if sizes.fashion and not list(Path(sizes.fashion).glob("train-images*.gz")):
        sys.exit(
            f"Fashion-MNIST is not in {sizes.fashion}. Install Debian's dataset-fashion-mnist, "
            "or give its four .gz files: make bench ARGS='--fashion FOLDER'"
        )
    earlier, jobs = {}, MEASURES
    if options.only is not None and record.exists():
        earlier = json.loads(record.read_text())
        jobs = [job for job in MEASURES if job.__name__ in options.only]
    record.write_text(json.dumps(earlier | measure(sizes, jobs)))
    write_page(json.loads(record.read_text()), sizes, options.out)


if __name__ == "__main__":
    main()
