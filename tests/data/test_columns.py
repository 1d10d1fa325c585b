import re
import shlex

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bgc_async
from bgc_async.data import DataOptions, load
from bgc_async.errors import InputError
from tests.data.tables import HEADER, doubted, raw, rows, said, text, with_cell
from tests.support import bgc

FRAME = pd.DataFrame(rows(), columns=HEADER)
WHOLE = DataOptions(test_fraction=0)


def labelled(*labels):
    return "x,y\n" + "".join(f"{k * k},{label}\n" for k, label in enumerate(labels * 5))


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "?", "null", "\\N"])
def test_a_missing_number_becomes_the_training_mean_and_is_counted(save, gap):
    data = load(save(with_cell(3, 1, gap)), options=WHOLE)
    assert data.train.features[3, 1] == 0
    assert data.preprocessing.scaling.mean[1] == pytest.approx(FRAME["income"].drop(3).mean())
    assert said(data, "1 missing value in 'income'")


def test_a_missing_category_is_none_and_a_missing_target_leaves_the_row_out(save):
    assert not load(save(with_cell(3, 3, "")), options=WHOLE).train.features[3, 3:].any()
    data = load(save(with_cell(3, 4, "")), options=WHOLE)
    assert data.train_rows.tolist() == [row for row in range(40) if row != 3]
    assert said(data, "empty in 1 row")


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (("NA", "EU"), ("EU", "NA")),
        (("0", "1", "NA"), ("0", "1")),
        (("1", "1.0", "10", "2"), ("1", "2", "10")),
        (("-1", "+1"), ("-1", "+1")),
        (("TRUE", "False", "true"), ("False", "TRUE")),
        (("a", "A", "b"), ("A", "a", "b")),
        (("9007199254740992", "9007199254740993"), ("9007199254740992", "9007199254740993")),
    ],
)
def test_classes_keep_their_spelling(save, labels, classes):
    assert load(save(labelled(*labels))).preprocessing.classes == classes


def test_whole_labels_are_the_same_with_a_decimal_point(save):
    assert load(save(labelled("0", "1"))).sha256 == load(save(labelled("0.0", "1.0"))).sha256


@pytest.mark.parametrize("twin", ["Tea", "tea.", "ｔｅａ"])
def test_labels_that_nearly_match_are_pointed_out(save, twin):
    assert said(load(save(with_cell(0, 4, twin))), twin, "count as different")


def test_a_typo_among_numeric_labels_is_no_new_class_unless_asked(save):
    path = save(labelled("0", "1") + "7,l\n")
    with pytest.raises(InputError, match=r"line 12, column 'y': 'l'.*--task classification"):
        load(path)
    assert load(path, options=DataOptions(task="classification")).preprocessing.outputs == 3


def test_columns_can_be_dropped_or_forced_to_categories(save):
    options = DataOptions(drop=("When",), categorical=("zip",), test_fraction=0)
    data = load(save("when,zip,y\n2024-01-01,10115,a\n2024-01-02,901,b\n"), options=options)
    assert data.preprocessing.feature_names == ("zip=901", "zip=10115")
    assert data.train.features.tolist() == [[0, 1], [1, 0]]


def test_only_a_column_named_like_an_identifier_is_dropped():
    data = load(FRAME.assign(year=range(1980, 2020), userId=range(40)), options=DataOptions("kind"))
    assert data.preprocessing.feature_names[-1] == "year"
    assert said(data, "'userId'", "identifier")
    assert said(data, "'year' counts the rows")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype({"city": "category", "kind": "category", "income": "Int64"}),
        FRAME.astype(str),
        FRAME.to_numpy(),
        FRAME.to_dict("list"),
        pa.Table.from_pandas(FRAME),
        (FRAME.drop(columns="kind"), FRAME["kind"]),
    ],
    ids=["pandas", "dtypes", "strings", "objects", "dict", "arrow", "pair"],
)
def test_frames_give_the_data_of_the_csv_file(save, frame):
    assert load(frame).sha256 == load(save(text())).sha256


@pytest.mark.parametrize("index", [range(40), [k * k for k in range(40)]])
def test_parquet_gives_the_data_of_the_csv_file(save, tmp_path, index):
    FRAME.set_axis(index).to_parquet(tmp_path / "data.parquet")
    assert load(tmp_path / "data.parquet").sha256 == load(save(text())).sha256


def test_booleans_and_gaps_in_a_frame_match_its_csv_file(save):
    frame = FRAME.assign(tall=FRAME["size cm"] > 0, kind=FRAME["kind"] == "tea")
    frame.loc[2, "price"] = frame.loc[3, "city"] = None
    options = DataOptions("kind")
    assert load(frame, options=options).sha256 == load(save(frame.to_csv()), options=options).sha256


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.date_range("2024-01-01", periods=40), "row 0 .*'odd'.* is a date"),
        ([[1, 2], [3]] * 20, "'odd' holds 'list"),
        ([*range(39), "3x"], "row 39 .*'3x' is not a number"),
        ([np.inf] * 40, "is infinite"),
    ],
)
def test_unusable_frame_columns_are_refused_until_dropped(values, message):
    frame = FRAME.assign(odd=values)
    with pytest.raises(InputError, match=message):
        load(frame, options=DataOptions("kind"))
    assert load(frame, options=DataOptions("kind", drop=("odd",))).sha256 == load(FRAME).sha256


def test_a_test_file_is_matched_by_name_and_scaled_like_the_training_file(save):
    data = load(FRAME, save(FRAME[HEADER[::-1]].head(9).to_csv(index=False)))
    assert (len(data.train), len(data.test_rows)) == (40, 0)
    assert np.array_equal(data.test.features, data.train.features[:9])
    assert np.array_equal(data.test.targets, data.train.targets[:9])
    with pytest.raises(InputError, match=r"line 4: 'milk' in 'kind' is not a class"):
        load(FRAME, save(with_cell(2, 4, "milk")))


CODES = {"shop": [30, 10, 20] * 9, "y": [k * k for k in range(27)]}


def declared(kind, tmp_path):
    frame, texts = pd.DataFrame(CODES).astype("category"), pd.DataFrame(CODES).astype(str)
    arrow = pa.table({name: pa.array(cells).dictionary_encode() for name, cells in CODES.items()})
    if "polars" in kind:
        polars = pytest.importorskip("polars")
        source = polars.DataFrame(CODES).cast(polars.String).cast(polars.Categorical)
        source.write_parquet(tmp_path / "polars file")
    frame.to_parquet(tmp_path / "pandas file")
    texts.astype("category").to_parquet(tmp_path / "text file")
    pytest.importorskip("pyarrow.parquet").write_table(arrow, tmp_path / "arrow file")
    header = "".join(f"@attribute {k} {set(cells)}\n" for k, cells in CODES.items())
    arff = f"@relation r\n{header}@data\n{texts.to_csv(index=False, header=False)}"
    (tmp_path / "arff file").write_text(arff)
    frames = {"pandas": frame, "arrow": arrow, "pair": (frame[["shop"]], frame["y"])}
    return tmp_path / kind if "file" in kind else source if kind == "polars" else frames[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("pandas", "arrow", "pair", "polars"),
        *("pandas file", "text file", "arrow file", "polars file", "arff file"),
    ],
)
def test_declared_categories_are_no_numbers(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("bgc_async.data.targets.FEW_CLASSES", 27)
    data = raw(source := declared(kind, tmp_path))
    assert data.train.features.tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0]] * 9
    assert data.preprocessing.classes == tuple(map(str, CODES["y"]))
    assert raw(source, task="regression").train.targets.ravel().tolist() == CODES["y"]


def test_the_intervals_of_pandas_are_categories():
    frame = pd.DataFrame({"age": pd.cut([5, 50, 7, 60], [0, 18, 99]), "y": [0, 1, 0, 1]})
    assert raw(frame).train.features.tolist() == [[1, 0], [0, 1]] * 2


def column(*cells, times=1):
    return "x,y\n" + "".join(f"{cell},{k % 2}\n" for k, cell in enumerate(cells * times))


@pytest.mark.parametrize(
    ("cells", "fix"),
    [
        (("1 kg", "2 kg", "3.5 kg"), "take the unit off"),
        (("20°C", "25°C"), "take the unit off"),
        (("CHF5.50", "CHF7.50"), "take the unit off"),
        (("USD 5", "USD 7"), "take the unit off"),
        (("unknown",) * 4 + (1, 2.5), "--missing 'unknown'"),
    ],
)
def test_numbers_are_not_one_hot_encoded_in_silence(save, cells, fix):
    path = save(column(*cells, times=9))
    assert doubted(load(path), "'x' looks like numbers", fix)
    assert doubted(load(path, options=DataOptions("x")), "'x' looks like numbers")
    assert not doubted(load(path, options=DataOptions(categorical="x")))


def test_many_numbers_with_one_unit_are_numbers_also_later(save):
    data = raw(save(column(*(f"{k / 2} km/h" for k in range(30)))))
    assert data.train.features.ravel().tolist() == [k / 2 for k in range(30)]
    assert data.preprocessing.transform(save("x\n7km/h\n8\n"))[0].tolist() == [[7], [8]]
    with pytest.raises(InputError, match="'7 mph' is not a number"):
        data.preprocessing.transform(save("x\n7 mph\n"))
    with pytest.raises(InputError, match="different units"):
        load(save(column("5 mph", *(f"{k} km/h" for k in range(30)))))


def test_a_marker_is_a_gap_in_numbers_categories_and_targets(save):
    table = "x,c,y\n1,a,p\nnil,\\N,q\n-999.0,nil,p\n3,a,q\n5,a,NA\n5,a,\\N\n"
    data = raw(save(table), missing=["nil", -999, "NA"])
    assert data.train.features.tolist() == [[1, 1], [2, 0], [2, 0], [3, 1]]
    assert data.preprocessing.classes == ("p", "q")
    assert doubted(raw(save(table), missing="nil"), "target 'y'", "--missing 'NA'")
    typed = raw(({"x": [1, -999, 3, 9]}, [0, 1, 0, -999]), missing=-999)
    assert typed.train.features.tolist() == [[1], [2], [3]]


def test_one_message_names_every_unusable_column_and_its_command_gets_past_them(save):
    odd = {"full name": [f"p{k}" for k in range(40)], "a,b": "2020-01-01", "-z": ["x", *range(39)]}
    path = save(FRAME.assign(**odd, big=np.inf).to_csv(index=False))
    train = ["train", path, "--target", "kind", "--single", "--steps", 1]
    done = bgc(*train)
    assert (done.returncode, re.findall(r"column '(.*?)'", done.stderr)) == (2, [*odd, "big"])
    assert bgc(*train, *shlex.split(done.stderr.rpartition("add: ")[2])).returncode == 0


def test_commas_part_names_unless_a_column_has_them():
    frame = {"a": [1, 2], "b": [1, 3], "a,b": [1, 4], "c": [1, 5], "y": [0, 1]}
    assert raw(frame, drop="a,b").preprocessing.feature_names == ("a", "b", "c")
    assert raw(frame, drop="c, a").preprocessing.feature_names == ("b", "a,b")


def test_several_targets_are_all_predicted_and_none_is_a_feature(save):
    x = np.random.default_rng(0).normal(size=(60, 2)).round(2)
    frame = pd.DataFrame({"heat": 3000 * x[:, 0], "a": x[:, 0], "b": x[:, 1], "cool": x[:, 1] / 50})
    options = {"target": ["heat", "cool"], "model": "linear", "steps": 900, "single": True}
    result = bgc_async.train(path := save(frame.to_csv(index=False)), **options)
    header, row = bgc("predict", result.run_dir, save("1,2\n")).stdout.split()
    assert header == "heat,cool"
    assert list(map(float, row.split(","))) == pytest.approx([3000, 0.04], rel=0.01)
    errors = (bgc_async.predict(result.run_dir, path) - frame[["heat", "cool"]]).to_numpy()
    held = errors[np.load(f"{result.run_dir}/model.npz")["test_rows"]]
    assert result.test_rmse == pytest.approx(np.sqrt(np.mean(held**2)), abs=0.02)
    assert bgc_async.audit_run(result.run_dir, replay=True).valid
    assert raw(frame, frame, target="cool,heat").test.targets.shape == (60, 2)
    with pytest.raises(InputError, match="together only as numbers"):
        raw(FRAME, target=["price", "kind"])
