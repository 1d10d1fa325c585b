"""Measure everything, and write docs/benchmarks.md with its figures. Runs on Linux."""

import argparse
import json
import os
import platform
import re
import sys
import time
from importlib.metadata import version
from pathlib import Path

# Before NumPy loads. Every contender gets one thread a process, as local workers do.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", FLWR_TELEMETRY_ENABLED="0")

import jinja2
import psutil

from . import (
    compression,
    faults,
    fine_tuning,
    large,
    links,
    local_steps,
    overhead,
    peers,
    plots,
    portable,
    scaling,
    signing,
)
from .sizes import TINY, Sizes

SECTIONS = {
    "fine-tuning": [
        fine_tuning.pretrained_models,
        fine_tuning.bytes_per_parameter,
        fine_tuning.short_texts,
        fine_tuning.other_losses,
        fine_tuning.two_threads,
    ],
    "cost": [
        overhead.reference_job,
        overhead.convicting_step,
        overhead.cnn,
        overhead.protect,
        signing.signing,
    ],
    "traffic": [links.bytes_a_sample, links.slow_link],
    "local-steps": [local_steps.local_steps],
    "compression": [compression.compression],
    "speeds": [links.unlike_speeds],
    "faults": [faults.slowdowns, faults.mostly_gone, faults.flooded],
    "large": [large.large_model],
    "portable": [portable.portable],
    "scaling": [
        scaling.decoding_beside_krum,
        scaling.main_node_memory,
        scaling.growth,
        scaling.start_up,
    ],
    "symbols": [scaling.kappa],
    "accuracy": [peers.accuracy],
}
"""Each has its template in sections/."""
PLOTS = {"accuracy": plots.draw_accuracy, "kappa": plots.draw_kappa}
TEMPLATES = Path(__file__).parent / "sections"


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "torch", "flwr"))
    return (
        f"{psutil.cpu_count()} cores of {next(names, platform.machine())}, "
        f"Python {platform.python_version()}, {libraries}"
    )


def section(name: str, sizes: Sizes, out: Path) -> str:
    started, found = time.monotonic(), {}
    for job in SECTIONS[name]:
        # Through JSON, so that templates and plots see plain values only.
        found[job.__name__] = json.loads(json.dumps(job(sizes)))
        print(f"{time.monotonic() - started:5.0f} s  {job.__name__}", flush=True)
    for plot in PLOTS.keys() & found.keys():
        PLOTS[plot](found[plot], out / "images" / f"{plot}.png")
    source = "".join((TEMPLATES / f"{file}.jinja").read_text() for file in ("macros", f"{name}.md"))
    template = jinja2.Template(source, undefined=jinja2.StrictUndefined, trim_blocks=True)
    text = template.render(**found, sizes=sizes).strip()
    return f"{text}\n\n<sub>Section `{name}`: {machine()}.</sub>\n"


def replace_section(page: Path, name: str, text: str) -> None:
    """The other sections stay as they were last measured."""
    parts = re.split(r"(?m)^(?=## )", page.read_text()) if page.exists() else []
    kept = {match[1]: part for part in parts if (match := re.search("Section `(.*?)`", part))}
    sections = kept | {name: text}
    ordered = [sections[one] for one in SECTIONS if one in sections]
    opening = (TEMPLATES / "opening.md").read_text()
    page.write_text("\n\n".join(part.strip() for part in (opening, *ordered)) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--fashion", default="/usr/share/datasets/fashion-mnist", metavar="FOLDER")
    parser.add_argument(
        "--tiny", action="store_true", help="made-up data; the figures mean nothing"
    )
    parser.add_argument("--out", type=Path, default=Path("docs"), metavar="FOLDER")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        default=SECTIONS,
        help="measure these sections, and leave the rest of the page as it is",
    )
    options = parser.parse_args()
    sizes = TINY if options.tiny else Sizes(options.fashion)
    if sizes.fashion and not list(Path(sizes.fashion).glob("train-images*.gz")):
        sys.exit(
            f"Fashion-MNIST is not in {sizes.fashion}. Install Debian's dataset-fashion-mnist, "
            "or give its four .gz files: make bench ARGS='--fashion FOLDER'"
        )
    (options.out / "images").mkdir(parents=True, exist_ok=True)
    for name in options.only:
        replace_section(options.out / "benchmarks.md", name, section(name, sizes, options.out))
    print(f"wrote {options.out / 'benchmarks.md'}")


if __name__ == "__main__":
    main()
