"""Each option is declared once, and everything else is held to that."""

import inspect
import pydoc
import re

import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.api.handle import LOOP_OPTIONS
from bgc_async.api.protect import _DECIDED
from bgc_async.cli import build_parser
from bgc_async.main_node.job.request import make_request
from bgc_async.main_node.job.settings import LOCAL_OPTIONS, OPTIONS, Settings
from bgc_async.options import Scope, declared
from tests.support import single_digest

SHAPING = Scope.MODEL, Scope.LENGTH
OTHER_VALUES = {
    "target": "y",
    "task": "regression",
    "test_fraction": 0.5,
    "drop": "x",
    "categorical": "x",
    "missing": "x",
    "zero": "x",
    "keep": "x",
    "keep_rows": True,
    "drop_rows": "3",
    "separator": ";",
    "encoding": "utf-8",
    "decimal": ",",
    "header": False,
    "sheet": "x",
    "raw_features": True,
    "model": "logistic",
    "steps": 1,
    "batch_size": 9,
    "micro_batch": 2,
    "optimizer": "sgd",
    "lr": 0.5,
    "seed": 1,
    "device": "cuda",
    "portable": True,
    "local_steps": 3,
    "islands": 2,
    "outer_lr": 0.5,
    "outer_momentum": 0.1,
    "compress": True,
    "workers": 9,
    "tolerate": 1,
    "redundancy": 2,
    "assignment": "random",
    "leaf": "vote",
    "rebalance": True,
    "single": True,
    "timeout": 1.5,
    "spot_check": 0.5,
    "listen": "tcp://127.0.0.1:1",
    "key": "/key",
    "fleet": "/fleet",
    "authorized": "/authorized",
    "dask": "tcp://127.0.0.1:1",
    "checkpoint_every": 3,
}


def test_the_signature_of_train_is_the_declarations():
    parameters = inspect.signature(bgc_async.train).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert keywords == dict.fromkeys(OPTIONS)
    assert inspect.iscoroutinefunction(bgc_async.train_async)


def test_the_help_of_train_has_each_explanation():
    text = " ".join(pydoc.plain(pydoc.render_doc(bgc_async.train)).split())
    for name, option in OPTIONS.items():
        assert f"{name}: {option.explanation}" in text
        assert option.explanation.endswith(".")
    assert "batch_size: 'int | str | None' = None" in text


def test_none_means_the_default():
    assert single_digest(steps=1, lr=None, batch_size=None) == single_digest(steps=1)


@pytest.mark.parametrize(
    ("entry", "decided"), [(bgc_async.open_cluster, LOOP_OPTIONS), (bgc_async.protect, _DECIDED)]
)
def test_the_other_entry_points_name_every_option_that_they_take(entry, decided):
    parameters = inspect.signature(entry).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    keywords.pop("batch_norm", None)
    assert keywords == dict.fromkeys(OPTIONS.keys() - decided - {"compress"})


@pytest.mark.parametrize("entry", [bgc_async.train, bgc_async.open_cluster, bgc_async.protect])
def test_an_unknown_keyword_gets_a_suggestion(entry):
    with pytest.raises(InputError, match=r"no option 'tolerat'\. Did you mean 'tolerate'"):
        entry(None, tolerat=1)


def test_predict_takes_only_the_options_that_say_how_a_file_is_written():
    with pytest.raises(InputError, match="no option 'target'"):
        bgc_async.predict("run", [[0.0]], target="y")


def test_the_command_line_has_each_flag_and_leaves_the_defaults_to_train():
    arguments = vars(build_parser().parse_args(["train"]))
    flags = [name for name, option in OPTIONS.items() if option.group]
    assert arguments.keys() == {*flags, "data", "attack", "json", "command"}
    assert {arguments[name] for name in flags} == {None}


def test_the_reference_says_which_options_shape_the_model():
    names = re.findall(r"(?m)^    (\w+): ", inspect.getdoc(bgc_async.train))
    assert names[names.index("compress") + 1] == "workers"
    shaping = {name for name, option in OPTIONS.items() if option.scope in SHAPING}
    assert set(names[: names.index("workers")]) == {"data", *shaping}


@pytest.mark.parametrize("name", OTHER_VALUES)
def test_a_resumed_run_may_change_only_what_is_not_fixed(name):
    header = make_request(None, {}).describe() | {"hash": "", "model": {"spec": {}}}
    change = {name: OTHER_VALUES[name]}
    if OPTIONS[name].scope is not Scope.START:
        with pytest.raises(InputError, match=f"cannot resume.*{OPTIONS[name].flag} was"):
            make_request(None, change, header)
    else:
        assert make_request(None, change, header).describe()["operation"][name] == change[name]


def test_every_stored_option_is_tried_above():
    header = make_request(None, {}).describe()
    assert OTHER_VALUES.keys() == {
        *header["settings"],
        *header["data_options"],
        *header["operation"],
    }


@pytest.mark.parametrize(
    "name", sorted(declared(Settings).keys() - {"single", "micro_batch", "portable", "device"})
)
def test_just_the_options_that_are_said_to_shape_the_model_do(name):
    base = {"steps": 2} | ({"local_steps": 2} if name in (*LOCAL_OPTIONS, "compress") else {})
    is_changed = single_digest(**base | {name: OTHER_VALUES[name]}) != single_digest(**base)
    assert is_changed == (OPTIONS[name].scope in SHAPING)
