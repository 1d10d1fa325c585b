import io

import numpy as np
import pandas as pd
import pytest

from bgc_async.api.predict import Predictions
from bgc_async.data import DataOptions, Preprocessing, load, write_predictions
from bgc_async.errors import InputError
from tests.data.tables import HEADER, rows, said, text, with_cell

FRAME = pd.DataFrame(rows(), columns=HEADER)


@pytest.fixture(scope="module")
def data():
    return load(FRAME, options=DataOptions(test_fraction=0))


def stored(preprocessing):
    stream = io.BytesIO()
    np.savez(stream, weights=np.zeros(3), **preprocessing.to_arrays())
    stream.seek(0)
    return dict(np.load(stream, allow_pickle=False))


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(header=None),
        FRAME.drop(columns="kind").to_csv(header=False, index=False),
        FRAME[HEADER[::-1]].rename(columns=str.upper).assign(when="2024-01-01").to_csv(sep=";"),
        FRAME.assign(kind="").to_csv(),
    ],
    ids=["same", "no header", "no header or target", "shuffled", "empty target"],
)
def test_a_stored_model_prepares_new_files_like_the_training_data(data, save, content):
    features, *_ = Preprocessing.from_arrays(stored(data.preprocessing)).transform(save(content))
    assert np.array_equal(features, data.train.features)


def test_one_row_is_enough(data, save):
    for header in (HEADER, None):
        features, *_ = data.preprocessing.transform(save(text(header=header, body=rows(1))))
        assert np.array_equal(features, data.train.features[:1])


def test_an_unseen_category_is_none_and_is_told(data, save):
    features, notes, _ = data.preprocessing.transform(save(with_cell(0, 3, "Oslo")))
    assert not features[0, 3:].any()
    assert said(notes, "'Oslo'", "not seen in training")


def test_an_absent_column_is_refused(data):
    with pytest.raises(InputError, match="no column 'price'"):
        data.preprocessing.transform(FRAME.drop(columns="price"))


def test_tables_and_arrays_stand_in_for_each_other():
    numbers = FRAME.iloc[:, :3]
    for trained, given in ((numbers, numbers.to_numpy()), (numbers.to_numpy(), numbers)):
        data = load((trained, FRAME["kind"]), (given, FRAME["kind"]))
        assert np.array_equal(data.test.features, data.train.features)
    labelled = numbers.assign(label=1)[["label", *numbers]]
    assert np.array_equal(data.preprocessing.transform(labelled)[0], data.train.features)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        data.preprocessing.transform(np.zeros((4, 2)))


def test_numpy_alone_applies_the_stored_arrays(data):
    model = stored(data.preprocessing)
    hot = FRAME["city"].to_numpy(str)[:, None] == model["data.categories"]
    x = np.hstack([FRAME[model["data.columns"][:3]], hot])
    x = np.where(np.isnan(x), model["data.fill"], x)
    x = np.rint(((x - model["data.mean"]) / model["data.scale"]).clip(-128, 128) * 2**16) / 2**16
    assert np.array_equal(x, data.train.features)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("version", 3, "has format 3"), ("mean", [1.0], "damaged"), ("form", "O", "damaged")],
)
def test_foreign_arrays_are_refused(data, key, value, message):
    with pytest.raises(InputError, match=message):
        Preprocessing.from_arrays(stored(data.preprocessing) | {f"data.{key}": np.array(value)})


def test_outputs_decode_to_the_original_labels(data):
    assert data.preprocessing.decode(np.array([[0, 1], [3, 2]])).tolist() == ["tea", "café"]
    assert data.preprocessing.decode(np.array([[1], [-1]])).tolist() == ["tea", "café"]


def written(name, values):
    stream = io.StringIO()
    predictions = Predictions((name,), np.array(values), (), {}, (), None)
    write_predictions(stream, predictions.columns())
    return stream.getvalue().splitlines()


def test_formulas_stay_text_and_numbers_stay_numbers():
    labels = ["=1+1", "@x", "-1+2", "a;=b", "-1", "+1", "a,b", "\x1b[0m"]
    expected = ["'=1+1", "'@x", "'-1+2", "a;'=b", "-1", "+1", '"a,b"', r"\x1b[0m"]
    assert written("=y", labels) == ["'=y", *expected]
    assert written("y", [[-1.5, 2e-9]]) == ["y_1,y_2", "-1.5,2e-09"]
    assert written("y", [[-1.5]]) == ["y", "-1.5"]
