"""Finding plug-ins, their options and schedules, and `bgc attacks`."""

import argparse
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from bgc_async import InputError, PluginError, simulate
from bgc_async.adversaries import load_attack
from bgc_async.adversaries.catalogue import entry
from bgc_async.adversaries.registry import BUILT_IN
from bgc_async.cli import attacks as command
from bgc_async.coding.assignments import cyclic

ROOT = Path(__file__).parents[2]
PLUGIN = '''
class Liar:
    """Adds \\x1b[31m`amount`."""

    def __init__(self, amount=1, label: str = "", loud: bool = False):
        self.amount, self.label, self.loud = amount, label, loud

    def respond(self, query, honest, view):
        return (honest + self.amount) % view.modulus

class Raises:
    def respond(self, query, honest, view):
        return 1 / 0

class Mute:
    pass

number = 3
'''


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with a package that declares one good and one broken entry point."""
    (tmp_path / "outside_attacks.py").write_text(PLUGIN)
    (tmp_path / "unfinished.py").write_text("class Liar(\n")
    (package := tmp_path / "outside-1.0.dist-info").mkdir()
    (package / "METADATA").write_text("Name: outside\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(
        "[bgc_async.adversaries]\nbroken = unfinished:Liar\noutside = outside_attacks:Liar\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def convicted(spec, step=0):
    partials = np.arange(1, 9).reshape(4, 2)
    return simulate(partials, cyclic(4, 3), 2, {0: spec, 2: spec}, step=step).convicted


def listing(capsys, name=None):
    assert command.run(argparse.Namespace(name=name)) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("name", ["outside_attacks.py:Liar", "outside_attacks:Liar", "outside"])
def test_a_plugin_loads_from_a_file_a_module_or_an_entry_point(folder, name):
    assert convicted(name) == [0, 2]
    assert convicted(f"{name},amount=0") == []


def test_options_take_their_declared_types(folder):
    attack = load_attack("outside, amount=2.5, label=007, loud=true").attack
    assert (attack.amount, attack.label, attack.loud) == (2.5, "007", True)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("aile", "Did you mean 'alie'"),
        ("missing.py:Liar", "there is no file"),
        ("outside_attacks.py", "FILE.py:NAME"),
        ("outside_attacks.py:Lair", "Did you mean 'Liar'"),
        ("outside_attacks.py:Mute", "no method respond"),
        ("outside_attacks.py:number", "not a class"),
        ("unfinished.py:Liar", "SyntaxError"),
        ("broken", "SyntaxError"),
        ("scale,size=2", "no option 'size', only factor, start"),
        ("scale,2", "key=value"),
        ("scale,factor=big", "must be a number"),
        ("scale,factor=1e999", "must be a number"),
        ("alie,z=far", "must be a number"),
        ("frame,victim=1.5", "whole number"),
        ("frame,victim=-1", "from 0"),
        ("mimic,target=-1", "from 0"),
        ("gaussian,sigma=-1", "negative"),
        ("bit-flip,bit=32", "0 to 31"),
        ("stale,age=0", "at least 1"),
        ("nudge,probability=2", "from 0 to 1"),
        ("nudge,start=5,stop=5", "stop must be above"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(folder, spec, cause):
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        load_attack(spec)
    assert spec.partition(",")[0] in str(caught.value)


def test_a_plugin_that_raises_is_reported_as_such(folder):
    with pytest.raises(PluginError, match=r"py:Raises of worker 0 raised ZeroDivisionError"):
        convicted("outside_attacks.py:Raises")


def test_an_attack_runs_from_start_up_to_stop():
    assert [step for step in range(6) if convicted("nudge,start=2,stop=4", step)] == [2, 3]


def test_the_coalition_tosses_one_coin_a_step():
    verdicts = [convicted("nudge,probability=0.3", step) for step in range(100)]
    assert 18 <= verdicts.count([0, 2]) == 100 - verdicts.count([]) <= 42


def test_the_list_goes_on_past_a_broken_entry_point(folder, capsys):
    shown = listing(capsys)
    names = [line.split()[0] for line in shown.partition("\n\n")[0].splitlines() if line[0] != " "]
    assert names == [*BUILT_IN, "broken", "outside"]
    assert "Broken: cannot load" in shown
    assert "outside  amount=1  label=  loud=False" in shown
    assert "\x1b" not in shown + listing(capsys, "outside")


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_attack_has_a_working_example_and_is_in_the_manual(name, capsys):
    example = re.search(r"Example: `.*--attack [\d,]+=(\S+)`", listing(capsys, name))[1]
    assert load_attack(example).plugin_name == name
    page = (ROOT / "docs/attacks.md").read_text(encoding="utf-8")
    assert f"`{name}`" in page
    spelled_out = load_attack(",".join((name, *entry(name).options)))
    assert vars(spelled_out.attack) == vars(load_attack(name).attack)


def test_the_example_runs_outside_the_checkout_and_matches_the_docs(tmp_path, capsys):
    copy = Path(shutil.copy(ROOT / "examples/my_attack.py", tmp_path))
    runpy.run_path(str(copy), run_name="__main__")
    assert capsys.readouterr().out == "exact: True\nconvicted: [1, 4]\n"
    assert convicted(f"{copy}:Boost,count=2") == [0, 2]
    page = (ROOT / "docs/attacks.md").read_text(encoding="utf-8")
    classes = re.findall(r"^class .*?(?=\n\n\n)", copy.read_text(), re.DOTALL | re.MULTILINE)
    assert [source in page for source in classes] == [True, True]
