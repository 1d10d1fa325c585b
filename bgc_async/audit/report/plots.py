"""The report's figures, as data URIs. No text from a file, plug-in or worker enters them."""

import base64
import io

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from ...coding.code import Code
from ..auditor import AuditReport
from .summary import METRICS, STATES, Summary

_BLUE, _RED = "#2463a6", "#b3202c"
_STATE_COLOURS = ("#cfe3f3", "#f2d15c", "#e2821e", "#8b929b", "#3d4650", _RED)
_WIDTH = 9.6
_MOST_LABELS, _MOST_SHARES = 8, 1024


def draw_all(run: Summary, audit: AuditReport) -> dict[str, str]:
    figures = {}
    with rc_context({"font.size": 9.5, "axes.spines.top": False, "axes.spines.right": False}):
        if run.steps:
            figures["curves"] = _uri(_curves(run, audit))
            figures["time"] = _uri(_time(run))
        if run.steps and run.code:
            figures["timeline"] = _uri(_timeline(run))
        if run.first_code:
            figures["assignment"] = _uri(_assignment(run.first_code))
    return figures


def _uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _step_axis(axes: Axes, run: Summary) -> None:
    axes.set(xlabel="step", xlim=(0, run.steps))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _curves(run: Summary, audit: AuditReport) -> Figure:
    figure = Figure((_WIDTH, 2.9), layout="constrained")
    panels = list(figure.subplots(1, 2 if run.evaluations else 1, squeeze=False)[0])
    sums, counts = run.losses
    columns = np.flatnonzero(counts)
    losses = sums[columns] / counts[columns]
    dots = "o" if len(losses) < 30 else ""
    panels[0].plot((columns + 0.5) * run.width, losses, color=_BLUE, linewidth=1.2, marker=dots)
    panels[0].set_title("Training loss", loc="left")
    if len(losses) and losses.min() > 0 and losses.max() > 30 * losses.min():
        panels[0].set_yscale("log")
    if run.evaluations:
        steps, scores = zip(*sorted(run.evaluations.items()), strict=True)
        panels[1].plot(steps, scores, color=_BLUE, marker="o", markersize=3, clip_on=False)
        panels[1].set_title(METRICS[run.metric], loc="left")
        if run.metric == "test_accuracy":
            panels[1].yaxis.set_major_formatter(PercentFormatter(1))
    marked = sorted({conviction["step"] for conviction in audit.convictions})
    for axes in panels:
        _step_axis(axes, run)
        lines = [
            axes.axvline(step + 0.5, color=_RED, linewidth=1, linestyle="--") for step in marked
        ]
        if lines:
            axes.legend(
                lines[:1],
                ["conviction"],
                loc="lower right",
                bbox_to_anchor=(1, 0.98),
                frameon=False,
            )
    return figure


def _worker_axis(axes: Axes, workers: int) -> None:
    axes.set_ylabel("worker")
    axes.set_yticks(range(0, workers, 1 if workers <= 20 else 5 * max(1, workers // 100)))
    if workers <= 120:
        axes.hlines(np.arange(workers - 1) + 0.5, *axes.get_xlim(), color="white", linewidth=0.6)


def _timeline(run: Summary) -> Figure:
    workers, columns = len(run.states), -(-run.steps // run.width)
    figure = Figure((_WIDTH, min(7.5, 1.1 + 0.2 * workers)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(
        run.states[:, :columns],
        cmap=ListedColormap(_STATE_COLOURS),
        vmin=-0.5,
        vmax=len(STATES) - 0.5,
        aspect="auto",
        interpolation="none",
        extent=(0, columns * run.width, workers - 0.5, -0.5),
    )
    _step_axis(axes, run)
    _worker_axis(axes, workers)
    keys = [Patch(color=c, label=state) for c, state in zip(_STATE_COLOURS, STATES, strict=True)]
    figure.legend(handles=keys, loc="outside upper right", ncols=len(keys), frameon=False)
    return figure


def _assignment(code: Code) -> Figure:
    workers, shares = code.matrix.shape
    figure = Figure(
        (min(_WIDTH, 2 + 0.3 * shares), min(6, 0.9 + 0.25 * workers)), layout="constrained"
    )
    axes = figure.subplots()
    shown = code.matrix[:, :: -(-shares // _MOST_SHARES)]
    extent = (-0.5, shares - 0.5, workers - 0.5, -0.5)
    colours = ListedColormap(["#eef1f4", _BLUE])
    axes.imshow(shown, colours, vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent)
    axes.set_xlabel("share of the data")
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_LABELS, integer=True))
    _worker_axis(axes, workers)
    return figure


def _time(run: Summary) -> Figure:
    figure = Figure((_WIDTH, 0.6 + 0.3 * len(run.seconds)), layout="constrained")
    axes = figure.subplots()
    names, seconds = zip(*run.seconds.most_common()[::-1], strict=True)
    total = sum(seconds) or 1
    labels = [f" {part:,.2f} s ({part / total:.0%})" for part in seconds]
    axes.bar_label(axes.barh(names, seconds, color=_BLUE, height=0.6), labels)
    axes.set_xlim(0, 1.25 * (max(seconds) or 1))
    axes.xaxis.set_visible(False)
    axes.spines["bottom"].set_visible(False)
    return figure
