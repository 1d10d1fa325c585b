"""Using a saved model."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..data import DataOptions, Doubt, Preprocessing
from ..data.options import READING
from ..digests import arrays_sha256
from ..errors import InputError
from ..models.definitions import Definition
from ..models.hosted import open_learner
from ..models.specs import OF_THE_DEVICE
from ..options import naming_keywords, takes_options
from ..samples import Array
from ..store import migrations
from ..store.folder import LOG, MODEL, load_archive, section
from ..store.history import History
from ..store.journal import logger
from ..store.log import BrokenLogError, LogReader
from ..store.own_runs import recall
from ..text import describe, printable


@dataclass(frozen=True, eq=False)
class Predictions:
    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...]
    copies: dict[str, Array]
    classes: tuple[str, ...]
    probabilities: Array | None

    def columns(self) -> list[tuple[str, Array]]:
        """Several values under one name become `name_1`, `name_2` and so on."""
        values, names = self.values.reshape(len(self.values), -1).T, self.names
        if len(values) != len(names):
            names = tuple(f"{names[0]}_{k + 1}" for k in range(len(values)))
        columns = [*self.copies.items(), *zip(names, values, strict=True)]
        if self.probabilities is not None:
            names = tuple(f"p({label})" for label in self.classes)
            columns += zip(names, self.probabilities.T, strict=True)
        return columns


@dataclass(frozen=True, eq=False)
class _SavedModel:
    arrays: dict[str, Array]
    factory: str | None
    """What this user named as its code when they trained it on this machine."""
    doubt: str | None


def _load_model(run: str | os.PathLike[str]) -> _SavedModel:
    path = Path(run).expanduser()
    stored = load_archive(path := path if path.is_file() else path / MODEL)
    if "model" not in stored:
        raise InputError(f"{printable(path)} holds no model. Give a run's folder or its {MODEL}.")
    digest = arrays_sha256({name: array for name, array in stored.items() if name != "format"})
    history, doubt = History(), str(stored["doubt"]) if "doubt" in stored else None
    if path.name == MODEL and (log := path.with_name(LOG)).is_file():
        # A model does not need its log, so as much of that is used as can be read.
        with suppress(BrokenLogError, OSError, LookupError, TypeError, ValueError):
            for record in LogReader(log):
                history.add(record)
    if history.finished or history.model_doubt:
        doubt = history.model_doubt.text if history.model_doubt else None
    with _unaltered():
        arrays = migrations.model_file(stored, history.header)
    return _SavedModel(arrays, recall(digest).get("model"), doubt and printable(doubt, 1000))


@contextmanager
def _unaltered() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{MODEL} has been altered ({describe(error)}). Restore it.") from error


def make_predictions(
    run: str | os.PathLike[str],
    data: object,
    definition: Definition | None,
    options: DataOptions,
    copied: Sequence[str] = (),
    probabilities: bool = False,
) -> Predictions:
    arrays = (model := _load_model(run)).arrays
    if "data.version" not in arrays:
        raise InputError(
            "this run trained on a Dataset, which prepares its own samples. Load the weights with "
            "bgc_async.load_state_dict(run), and call the module."
        )
    with ExitStack() as stack:
        with _unaltered():
            saved, preprocessing = (
                json.loads(str(arrays["model"])),
                Preprocessing.from_arrays(arrays),
            )
            definition = model.factory if definition is None else definition
            if definition is None and saved["spec"]["kind"] != "network":
                raise InputError(
                    "this model needs its code, and a saved model is not trusted to choose that. "
                    f"Name it yourself with --model (it was {printable(saved['name'])})."
                )
            spec: Any = {k: v for k, v in saved["spec"].items() if k not in OF_THE_DEVICE}
            learner = open_learner(spec, definition)
            stack.callback(learner.executor.close)
            parameters = learner.initial()
            learner.restore(parameters, section("parameters", arrays) | section("state", arrays))
        features, notes, copies = preprocessing.transform(data, options, copied)
        outputs = learner.predict(parameters, features)
    if model.doubt:
        notes = Doubt(model.doubt), *notes
    if outputs is None:
        raise InputError("this model gives no predictions: it needs one output for each target.")
    return Predictions(
        preprocessing.target_names,
        preprocessing.decode(outputs),
        notes,
        copies,
        preprocessing.classes,
        preprocessing.probabilities(outputs) if probabilities else None,
    )


@takes_options(READING)
@naming_keywords
def predict(
    run: str | os.PathLike[str],
    data: object,
    *,
    model: Definition | None = None,
    probabilities: bool = False,
    **options: Any,
) -> Array:
    """Return a finished run's predictions: labels, or values in the target's units.

    The keywords that are not explained here are those of `train`. They are needed only for a file
    that is formatted differently from the training data.

    Args:
        run: The run's folder.
        data: A path, a data frame or an array. A target column is ignored.
        model: Your own model, unless you trained it on this machine from a named factory.
        probabilities: Return each class's probability instead of a label. The columns are in the
            order of `data.classes` in `model.npz`.

    Examples:
        >>> run = bgc_async.train(([[0.0], [1.0]] * 50, ["no", "yes"] * 50), single=True).run_dir
        >>> bgc_async.predict(run, [[1.0], [0.0]]).tolist()
        ['yes', 'no']
    """
    predictions = make_predictions(run, data, model, DataOptions(**options), (), probabilities)
    for note in predictions.notes:
        if isinstance(note, Doubt):
            logger.warning("%s", note)
    return predictions.values if predictions.probabilities is None else predictions.probabilities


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


@naming_keywords
def state_dict_of(run: str | os.PathLike[str], sha256: str | None = None) -> dict[str, Any]:
    from ..models.pytorch.trees import to_state_dict

    model = _load_model(run)
    if model.doubt:
        logger.warning("%s", model.doubt)
    parameters = section("parameters", model.arrays)
    if sha256 and arrays_sha256(parameters) != sha256:
        raise InputError(
            f"{printable(run)} now holds another model than this result's. If its folder has "
            "moved, use bgc_async.load_state_dict(FOLDER)."
        )
    return to_state_dict(parameters)
