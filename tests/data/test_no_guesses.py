"""Clean files that tempt a guess. Each gives its own values, or a message with the way out."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import bgc_async
from bgc_async import InputError
from tests.data.tables import raw
from tests.support import bgc

A = [17, 4, 93, 28, 61, 35, 80, 52, 9, 46, 74, 23] * 2
B = [round(a * 7 % 31 + 0.5, 1) for a in A]
Y = ["no", "yes", "yes"] * 8
PLAIN = [[a, b] for a, b in zip(A, B, strict=True)]


def table(head="a,b,y", form="{a},{b},{y}", **columns):
    columns = {"a": A, "b": B, "y": Y} | columns
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return f"{head}\n" + "".join(form.format(**row) + "\n" for row in rows)


def features(data):
    return data.train.features.tolist()


READ_AS_PLAIN = {
    "a column called NO": table("NO,CO,y"),
    "columns called Index and ID": table("Index,pipe ID,y"),
    "years as names": table("2021,2022,y"),
    "names that NumPy wrote": table("# a b y", "{a} {b} {y}"),
    "a semicolon in a name": table("mass (kg; dry),b,y"),
    "comments below the header": table("# logger\na,b,y\n# first batch"),
    "names in groups": table("Nuclei,Cells,Image\nArea,Area,y"),
    "a footnote": table() + ",,\nSource: a survey,,\n",
}


@pytest.mark.parametrize("case", READ_AS_PLAIN)
def test_the_target_finds_the_header_and_every_column_stays(save, case):
    data = raw(save(READ_AS_PLAIN[case]), target="y")
    assert features(data) == PLAIN
    assert data.train.targets.tolist() == [y == "yes" for y in Y]
    assert not any("missing value" in note for note in data.notes)


def test_a_name_that_occurs_twice_is_joined_to_its_group(save):
    data = raw(save(READ_AS_PLAIN["names in groups"]), target="y")
    assert data.preprocessing.feature_names == ("Nuclei Area", "Cells Area")


@pytest.mark.parametrize("drop", [(), "b"])
def test_a_list_in_one_column_does_not_change_the_numbers_of_another(save, drop):
    scores = [1.125 + k / 4 for k in range(24)]
    data = raw(save(table(a=scores, b=['"1,2"', '"2,4"'] * 12)), drop=drop)
    assert [row[0] for row in features(data)] == scores


@pytest.mark.parametrize(
    "labels",
    [
        ("3.1", "3.10", "3.9"),
        ("1", "2", "none"),
        ("01", "1", "2"),
    ],
)
def test_labels_are_text(save, labels):
    data = raw(save(table(y=labels * 8)), task="classification")
    assert [data.preprocessing.classes[code] for code in data.train.targets] == list(labels * 8)


@pytest.mark.parametrize(
    "labels",
    [
        ("10-26-26", "14-35-14", "Urea"),
        ("0", "1", "3+"),
        ("BP", "Shell", "Total"),
        ("sum", "max", "mean"),
        ('"pipe 2\\", steel"', '"rod"', '"bar"'),
    ],
)
def test_categories_may_look_like_dates_numbers_totals_or_broken_quotes(save, labels):
    data = raw(save(table("a,b,c,y", "{a},{b},{c},{y}", c=labels * 8)))
    assert [row[:2] for row in features(data)] == PLAIN
    assert data.train.features[:, 2:].sum(axis=0).tolist() == [8, 8, 8]


STOPS = {
    "none among classes": (table(y=["1", "2", "none"] * 8), "'none' among numbers.*--task class"),
    "a first row of markers": (table("a,b,y\nND,ND,clean"), "line 2, column 'a': 'ND'.*--missing"),
    "an accounting dash": (table(a=[" -   ", *A[1:]]), "line 2, column 'a': '-'.*--zero '-'"),
    "thousands points": (table(a=["7.609", *(a + 400 for a in A[1:])]), "'7.609'.*--decimal"),
    "words under a second header": (
        table("a,b,y\nred,L,no\na,b,y", a=["red", "blue"] * 12, b=["L", "M"] * 12),
        "line 3 repeats the header",
    ),
}


@pytest.mark.parametrize("case", STOPS)
def test_what_is_ambiguous_stops_the_run(save, case):
    content, message = STOPS[case]
    with pytest.raises(InputError, match=message):
        raw(save(content), target="y")


def test_means_and_deviations_within_the_table_are_all_named(save):
    frame = pd.DataFrame({"site": "north", "a": A, "b": B, "y": np.roll(A, 5)})
    blocks = []
    for part in (frame[:10], frame[10:]):
        summary = part[["a", "b", "y"]].agg(["mean", "std"]).round(2)
        blocks += [part, summary.assign(site=["Mean", "SD"])]
    with pytest.raises(InputError, match=r"--drop-rows 12,13,28,29\."):
        raw(save(pd.concat(blocks).to_csv(index=False)), target="y")


def test_a_row_that_is_the_sum_of_its_neighbours_by_chance_is_a_sample(save):
    a, b = [*A[:20], 6, 1, 2, 3], [*B[:20], 9, 2, 3, 4]
    assert features(raw(save(table(a=a, b=b)))) == [list(row) for row in zip(a, b, strict=True)]


@pytest.mark.parametrize("header", [None, False])
def test_a_sparse_first_row_is_a_sample(save, header):
    content = table("yes,12,,,,", "{y},{a},{b},{a},{b},north")
    assert len(raw(save(content), target=1, header=header).train) == 25


def test_a_dash_can_mean_zero_and_a_bare_zero_among_percentages_is_zero(save):
    data = raw(save(table(a=[" - ", *A[1:]], b=[0, *["25%"] * 23])), zero="-")
    assert features(data)[:2] == [[0, 0], [A[1], 0.25]]
    stored = type(data.preprocessing).from_arrays(data.preprocessing.to_arrays())
    assert stored.transform(save("a,b\n - ,50%\n"))[0].tolist() == [[0, 0.5]]


def test_an_identifier_is_dropped_because_of_its_values_and_can_be_kept(save):
    path = save(table("id,b,y", a=range(1, 25)))
    assert raw(path).preprocessing.feature_names == ("b",)
    assert raw(path, keep="id").preprocessing.feature_names == ("id", "b")


def test_lists_of_one_length_are_features(tmp_path):
    pd.DataFrame({"vector": PLAIN, "y": Y}).to_parquet(path := tmp_path / "a.parquet")
    data = raw(path)
    assert features(data) == PLAIN
    with pytest.raises(InputError, match="longer lists"):
        data.preprocessing.transform({"vector": [[1, 2, 3]]})


def test_a_folder_of_csv_parts_is_one_table(tmp_path):
    head, *lines = table().splitlines(keepends=True)
    (folder := tmp_path / "table").mkdir()
    (folder / "_SUCCESS").touch()
    for part in range(12):
        (folder / f"part-{part}.csv").write_text("".join([head, *lines[2 * part : 2 * part + 2]]))
    assert features(raw(folder, target="y")) == PLAIN


def test_the_notes_are_printed_before_the_error(save):
    done = bgc("train", save(table("1,2.5,no")), "--target", "kind", "--single")
    assert 0 <= done.stderr.index("Pass --header") < done.stderr.index("has no column 'kind'")


def test_predict_writes_probabilities_and_copies_a_column(save):
    run = bgc_async.train(save(table()), steps=5, single=True).run_dir
    new = save("name,a,b\n007,1,2\n=1+1,90,30\n")
    printed = bgc("predict", run, new, "--probabilities", "--copy", "name").stdout
    head, *rows = csv.reader(io.StringIO(printed))
    assert head == ["name", "y", "p(no)", "p(yes)"]
    assert [row[0] for row in rows] == ["007", "'=1+1"]
    chances = bgc_async.predict(run, new, probabilities=True)
    assert [[float(cell) for cell in row[2:]] for row in rows] == chances.tolist()
    assert chances.sum(axis=1) == pytest.approx(1)
    assert [row[1] for row in rows] == [["no", "yes"][k] for k in chances.argmax(axis=1)]
