import gzip
import struct
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_digits

from bgc_async.data import DataOptions, load
from bgc_async.errors import InputError
from tests.data.tables import doubted, said

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=(50, 4)).round(3) * (RANDOM.random((50, 4)) < 0.7)
Y = RANDOM.integers(0, 3, 50)
IMAGES = RANDOM.integers(0, 256, (50, 5, 6), dtype=np.uint8)
WHOLE = DataOptions(test_fraction=0)


def write_idx(folder, suffix=""):
    for part, chosen in (("train", slice(40)), ("t10k", slice(40, 50))):
        for kind, array in (("images-idx3", IMAGES[chosen]), ("labels-idx1", Y[chosen])):
            head = struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape)
            data = head + array.astype(np.uint8).tobytes()
            path = folder / f"{part}-{kind}-ubyte{suffix}"
            path.write_bytes(gzip.compress(data) if suffix else data)
    return folder


def test_the_digits_are_those_of_scikit_learn():
    digits, data = load_digits(), load(None)
    train = digits.data[data.train_rows]
    np.testing.assert_allclose(data.train.features, (train - train.mean()) / train.std(), atol=1e-5)
    assert np.array_equal(data.test.targets, digits.target[data.test_rows])
    assert data.preprocessing.image_shape == (8, 8)
    assert load((digits.data, digits.target)).sha256 == data.sha256


def test_arrays_do_not_load_the_table_library():
    code = (
        "import sys; from bgc_async.data import load; load(None);"
        "load(([[1], [2]], ['a', 'b'])); assert not {'pyarrow', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_an_idx_folder_brings_its_test_split(tmp_path, suffix):
    data = load(write_idx(tmp_path, suffix))
    expected = (IMAGES[40:].reshape(10, 30) - IMAGES[:40].mean()) / IMAGES[:40].std()
    np.testing.assert_allclose(data.test.features, expected, atol=1e-5)
    assert data.sha256 == load((IMAGES[:40] * 1.0, Y[:40]), (IMAGES[40:] * 1.0, Y[40:])).sha256
    assert np.array_equal(data.preprocessing.transform(tmp_path)[0], data.test.features)


def test_a_broken_idx_folder_names_the_file(tmp_path):
    path = write_idx(tmp_path) / "t10k-labels-idx1-ubyte"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="t10k-labels-idx1-ubyte is not a complete IDX"):
        load(tmp_path)
    path.unlink()
    with pytest.raises(InputError, match="without t10k-labels-idx1-ubyte"):
        load(tmp_path)


@pytest.mark.parametrize("names", [("X", "y"), ("features", "labels"), ("arr_0", "arr_1")])
def test_npz_files_under_the_usual_names(tmp_path, names):
    np.savez(tmp_path / "data.npz", **dict(zip(names, (X, Y), strict=True)))
    assert load(tmp_path / "data.npz").sha256 == load((X, Y)).sha256


def test_an_npz_file_may_bring_a_test_split(tmp_path):
    np.savez(tmp_path / "data.npz", x_train=X[:40], y_train=Y[:40], x_test=X[40:], y_test=Y[40:])
    assert load(tmp_path / "data.npz").sha256 == load((X[:40], Y[:40]), (X[40:], Y[40:])).sha256


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": X, "b": Y}, "holds 'a', 'b'. Name the arrays X and y"),
        ({"X": X}, "has no targets"),
        ({"X": X, "y": Y[1:]}, "50 samples, but targets of shape"),
        ({"X": X, "y": Y.astype(object)}, "not of objects"),
        ({"X": X[:0], "y": Y[:0]}, "no samples"),
        ({"X": np.where(X > 1, np.inf, X), "y": Y}, r"sample \d+ .* is infinite"),
    ],
)
def test_unusable_npz_files_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "data.npz")


def test_other_containers_give_the_same_data():
    digest = load((X, Y)).sha256
    for features in (X.tolist(), np.asfortranarray(X), scipy.sparse.csr_matrix(X)):
        assert load((features, Y.tolist())).sha256 == digest
    assert load((X, np.eye(3)[Y]), options=DataOptions(task="classification")).sha256 == digest


@pytest.mark.parametrize(
    "style", [{"zero_based": True}, {"zero_based": False}, {"comment": "a", "query_id": Y}]
)
def test_libsvm_gives_the_data_of_the_arrays(tmp_path, save, style):
    dump_svmlight_file(X, Y, str(tmp_path / "data"), **style)
    packed = save(gzip.compress((tmp_path / "data").read_bytes().replace(b"\n", b"\r\n")))
    assert load(tmp_path / "data").sha256 == load(packed).sha256 == load((X, Y)).sha256


def test_libsvm_files_of_other_widths_line_up(save):
    model = load(save("+1 1:1 3:5\n-1 2:2\n"), options=WHOLE).preprocessing
    assert model.classes == ("-1", "+1")
    assert model.transform(save("2:2\n"))[0].tolist() == [[-1, 1, -1]]
    features, notes, _ = model.transform(save("0 1:1 9:4\n"))
    assert features.tolist() == [[1, -1, -1]]
    assert said(notes, "ignored 1 value")
    assert doubted(model.transform(save("0 0:1\n"))[1], "count from 0")


def test_index_0_may_appear_only_in_the_test_file(save):
    data = load(save("0 1:1 2:1\n1 2:3\n"), save("0 0:1 1:1 2:1\n1 2:3\n"))
    assert np.array_equal(data.test.features, data.train.features)
    assert said(data, "ignored 1 value at index 0")
    assert not doubted(data)


@pytest.mark.parametrize("line", ["1 2:x", "1 2:1 2:3", "1,2 1:1", "1 2:0,5", "1 -2:1", "1 7"])
def test_a_bad_libsvm_line_is_named(save, line):
    with pytest.raises(InputError, match="line 3: cannot read"):
        load(save(f"0 1:1 2:1\n\n{line}\n"))


def test_a_huge_libsvm_index_is_refused_before_it_is_allocated(save):
    with pytest.raises(InputError, match="GB of memory"):
        load(save("0 1:1\n1 99999999999999:1\n"))


@pytest.mark.parametrize(
    ("features", "targets", "dtypes"),
    [
        (IMAGES.astype(np.int32), Y, ("int64", "int64")),
        (IMAGES * 1000.0, X[:, 0] * 1000, ("float32", "float32")),
        (X, IMAGES, ("float32", "int64")),
    ],
)
def test_arrays_reach_a_model_of_the_user_as_they_are(features, targets, dtypes):
    data = load((features, targets), options=WHOLE, user_model=True)
    assert (data.train.features.dtype, data.train.targets.dtype) == dtypes
    assert np.array_equal(data.train.features, features.astype(dtypes[0]))
    assert np.array_equal(data.train.targets, targets.astype(dtypes[1]))
    assert np.array_equal(data.preprocessing.transform(features)[0], data.train.features)


def test_byte_images_are_scaled_for_a_model_of_the_user_too():
    assert load((IMAGES, Y), user_model=True).sha256 == load((IMAGES, Y)).sha256
