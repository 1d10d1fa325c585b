"""What an earlier release stored, read as if this release had written it. No file is changed.

Only the form is migrated. A run of an earlier format may have read its data or computed its
gradients by other rules, and those rules exist only in the commits that `origin` names.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..data.reader import Habits, Numerals
from ..data.spelling import name_key
from ..samples import Array

Record = dict[str, Any]

_COMMITS = {1: "f5b7f45", 2: "5fc4a8c", 3: "90b717f"}
"""The release that wrote each format. The last can recompute runs of all three."""


def origin(header: Record) -> str:
    """For a message about a run that cannot be recomputed here. Empty for today's format."""
    if not (commit := _COMMITS.get(version := header["format"])):
        return ""
    return (
        f"The run began in format {version} (commit {commit}), whose rules may differ from "
        f"today's. Commit {_COMMITS[3]} of bgc-async can recompute it."
    )


def arithmetic(spec: Record) -> int:
    """Of a run or a proof that does not state it. Format 1 rounded a user's model differently."""
    return int(spec["kind"] == "network" or spec.get("format", 1) > 1)


def _spec(spec: Record) -> Record:
    dropped = {"format", "unit_bits", "exponents"}
    if not arithmetic(spec):
        dropped.add("layout")
    return {name: value for name, value in spec.items() if name not in dropped}


class LogMigration:
    """Is given each record of one log in turn."""

    def __init__(self) -> None:
        self._steps = 0

    def __call__(self, record: Record) -> Iterator[Record]:
        match record["event"]:
            case "run_started":
                self._steps = record["settings"]["steps"]
                yield record if record["format"] > 3 else _header(record)
            case "resumed":
                self._steps = record.get("steps", self._steps)
                yield {"steps": self._steps, "operation": {}} | record
            case "evidence":
                yield {"copy": 1} | record
            case "step" | "attempt":
                yield {"vote_checks": 0} | record
            case "conviction" if "proof_sha256" in record:
                yield record
                proof = {"event": "proof", "sha256": record["proof_sha256"]}
                yield proof | {k: record[k] for k in ("step", "worker", "signing_key", "hash")}
            case _:
                yield record


def _header(header: Record) -> Record:
    spec = header["model"]["spec"]
    model = header["model"] | {"spec": _spec(spec)}
    if spec["kind"] == "user" and model["blocks"][0][0] == "flat":
        # A gradient function's digest covered its encoding's header, which has changed.
        del model["initial"]
    settings = {"local_steps": 1, "islands": 0} | header["settings"]
    migrated: Record = {"model": model, "settings": settings, "arithmetic": arithmetic(spec)}
    # Until format 3, the trials that decide how a loss adds up were others.
    migrated["has_other_rules"] = header["format"] < 3 and spec["kind"] == "user"
    return {"main_key": ""} | header | migrated


def model_file(arrays: Mapping[str, Array], header: Record | None) -> dict[str, Array]:
    """`header` opens the log beside it, if there is one."""
    migrated = dict(arrays)
    if arrays["format"] < 4:
        saved = json.loads(str(arrays["model"]))
        migrated["model"] = np.array(json.dumps(saved | {"spec": _spec(saved["spec"])}))
    if "data.columns" in arrays and arrays["data.version"] == 1:
        # It does not say how its table was written, but the options in the log may.
        options = header["data_options"] if header else {}
        names = map(name_key, arrays["data.columns"].tolist()) if options.get("decimal") else ()
        numerals = {name: Numerals(options["decimal"]) for name in names}
        habits = Habits(encoding=options.get("encoding") or "", numerals=numerals).to_arrays()
        migrated |= {f"data.{name}": np.array(value) for name, value in habits.items()}
        migrated.setdefault("data.targets", arrays["data.target_name"][None])
    return migrated
