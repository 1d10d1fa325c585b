"""Using a saved model."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .data import DataOptions, Doubt, Preprocessing
from .data.reader import ReadingRules
from .digests import arrays_sha256
from .errors import InputError
from .job.building import build_learner
from .job.settings import OBJECT
from .learning.definitions import Definition
from .legacy.rules import rules_of
from .record.folder import LOG, MODEL, load_archive, section
from .record.journal import logger
from .samples import Array
from .text import describe, printable


@dataclass(frozen=True, eq=False)
class Predictions:
    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...]


def _load_model_file(run: str | os.PathLike[str]) -> dict[str, Array]:
    path = Path(run).expanduser()
    arrays = load_archive(path if path.is_file() else path / MODEL)
    if "model" not in arrays:
        raise InputError(f"{printable(path)} holds no model. Give a run's folder or its {MODEL}.")
    return arrays


def make_predictions(
    run: str | os.PathLike[str], data: object, definition: Definition | None, options: DataOptions
) -> Predictions:
    arrays = _load_model_file(run)
    if "data.version" not in arrays:
        raise InputError(
            "this run trained on a Dataset, which prepares its own samples. Load the weights with "
            "bgc_async.load_state_dict(run), and call the module."
        )
    try:
        saved, preprocessing = json.loads(str(arrays["model"])), Preprocessing.from_arrays(arrays)
        if definition is None and saved["name"] != OBJECT:
            definition = saved["name"]
        learner = build_learner(saved["spec"], definition)
        parameters = learner.initial()
        learner.restore(parameters, section("parameters", arrays) | section("state", arrays))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{MODEL} has been altered ({describe(error)}). Restore it.") from error
    preprocessing = rules_of(int(arrays["data.version"])).completed(
        preprocessing, Path(run).expanduser() / LOG
    )
    rules = ReadingRules(heeds_structure=rules_of(int(arrays["format"])).reading.heeds_structure)
    features, notes = preprocessing.transform(data, options, rules)
    outputs = learner.predict(parameters, features)
    if outputs is None:
        raise InputError("this model gives no predictions: it needs one output for each target.")
    return Predictions(preprocessing.target_names, preprocessing.decode(outputs), notes)


def predict(
    run: str | os.PathLike[str],
    data: object,
    *,
    model: Definition | None = None,
    missing: str | float | Iterable[str | float] = (),
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
) -> Array:
    """The labels, or values in the target's units, that a finished run's model gives some data.

    The keywords that are not explained here are those of `train`. They are needed only for a file
    that is written otherwise than the training data.

    Args:
        run: The run's folder.
        data: A path, a data frame or an array. A target column is ignored.
        model: The run's own, if that was a Python object.

    Examples:
        >>> run = bgc_async.train(([[0.0], [1.0]] * 50, ["no", "yes"] * 50), single=True).run_dir
        >>> bgc_async.predict(run, [[1.0], [0.0]]).tolist()
        ['yes', 'no']
    """
    options: dict[str, Any] = {"missing": missing, "separator": separator, "encoding": encoding}
    predictions = make_predictions(
        run, data, model, DataOptions(**options, decimal=decimal, header=header, sheet=sheet)
    )
    for note in predictions.notes:
        if isinstance(note, Doubt):
            logger.warning("%s", note)
    return predictions.values


def load_state_dict(run: str | os.PathLike[str]) -> dict[str, Any]:
    """The tensors of a finished run's PyTorch model, by name.

    Args:
        run: The run's folder.

    Examples:
        >>> import torch
        >>> module = torch.nn.Linear(64, 10)
        >>> run = bgc_async.train(model=module, steps=2, single=True).run_dir
        >>> module.load_state_dict(bgc_async.load_state_dict(run))
        <All keys matched successfully>
    """
    return state_dict_of(run)


def state_dict_of(run: str | os.PathLike[str], sha256: str | None = None) -> dict[str, Any]:
    from .learning.backends.pytorch.trees import to_state_dict

    parameters = section("parameters", _load_model_file(run))
    if sha256 and arrays_sha256(parameters) != sha256:
        raise InputError(
            f"{printable(run)} now holds another model than this result's. If its folder has "
            "moved, use bgc_async.load_state_dict(FOLDER)."
        )
    return to_state_dict(parameters)
