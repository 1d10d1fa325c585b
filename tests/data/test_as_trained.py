"""A further file, for predicting or testing, is read as the training file was."""

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError
from bgc_async.data import DataOptions, Preprocessing
from tests.data.tables import doubted, raw, said
from tests.support import bgc

NUMBERS = "1,5,10,0\n3,7,20,1\n"
WORDS = "big,red,keep\nmid,blue,toss\nmid,red,toss\nbig,blue,keep\n"
GERMAN = "km\tlitres\tkind\n34.399\t8,5\tnew\n1.014.539\t6,5\told\n"


def read(save, training, new, **options):
    stored = raw(save(training), **options).preprocessing.to_arrays()
    features, notes, _ = Preprocessing.from_arrays(stored).transform(save(new))
    return features.tolist(), notes


@pytest.mark.parametrize(
    ("training", "new", "expected"),
    [
        (NUMBERS, ",6,12,1\n", [[2, 6, 12]]),
        (NUMBERS, ",6,12\n", [[2, 6, 12]]),
        (NUMBERS, "1,6,\n", [[1, 6, 15]]),
        (NUMBERS, "1,,,\n3,5,10,1\n", [[1, 6, 15], [3, 5, 10]]),
        (NUMBERS, "?,,,\n3,5,10,1\n", [[2, 6, 15], [3, 5, 10]]),
        (NUMBERS, "0,1,2\n3,5,10\n", [[0, 1, 2], [3, 5, 10]]),
        (NUMBERS, "a,b,c\n3,5,10\n", [[3, 5, 10]]),
        (NUMBERS, "Title,,\n,,\n3,5,10\n", [[3, 5, 10]]),
        (NUMBERS, "1,5,10\n,,\n3,7,20\n,,\n\n", [[1, 5, 10], [2, 6, 15], [3, 7, 20]]),
        (",1,5,0\n,3,7,1\n", ",3,5\n", [[3, 5]]),
        ("a,b,y\n1,5,0\n3,7,1\n", ",7,1\n", [[2, 7]]),
        ("a,b,y\n1,5,0\n3,7,1\n", "b,a\n,\n5,1\n", [[2, 6], [1, 5]]),
        ("a,y\n1,0\n3,1\n", "a\n1\n\n3\n", [[1], [2], [3]]),
        (WORDS, "big,red\nmid,blue\n", [[1, 0, 0, 1], [0, 1, 1, 0]]),
        (WORDS, "tiny,pink\nmid,blue\n", [[0, 0, 0, 0], [0, 1, 1, 0]]),
        (WORDS, "big,\nmid,blue\n", [[1, 0, 0, 0], [0, 1, 1, 0]]),
        (WORDS, "mid,red\n", [[0, 1, 0, 1]]),
        (GERMAN, "km\tlitres\n95.000\t6\n", [[95000, 6]]),
        (GERMAN, "km;litres\n95.000;6,125\n", [[95000, 6.125]]),
        (GERMAN, "km,litres\n95000,6.5\n", [[95000, 6.5]]),
        ("x;y\n0,5;a\n1;b\n", "1,5\n2,5\n", [[1.5], [2.5]]),
        ("x,c,y\n1,a;b,p\n2,c,q\n", "1,a;b\n", [[1, 1, 0]]),
        ("x,y\n1.5,a\n2,b\n", 'x\n"1,250"\n', [[1250]]),
    ],
)
def test_each_row_gets_its_own_values(save, training, new, expected):
    assert read(save, training, new)[0] == expected


def test_a_test_file_is_read_the_same_way(save):
    assert raw(save(NUMBERS), save(",6,12,1\n")).test.features.tolist() == [[2, 6, 12]]
    assert len(raw(save(WORDS), save("big,red,keep\nmid,blue,toss\n")).test) == 2
    test = raw(save(GERMAN), save("km\tlitres\tkind\n95.000\t6\told\n")).test
    assert test.features.tolist() == [[95000, 6]]


def test_a_model_of_arrays_keeps_an_empty_column_too(save):
    model = raw((np.array([[1.0, 5], [3, 7]]), [0, 1])).preprocessing
    assert model.transform(save(",7,1\n"))[0].tolist() == [[2, 7]]


def test_the_options_of_training_are_remembered(save):
    training = "x:c:y\n1.500:чай:a\n-9:кофе:b\n".encode("cp1251")
    options = {"separator": ":", "decimal": ",", "encoding": "cp1251", "missing": -9}
    for encoding in ("cp1251", "utf-8"):
        new = "x:c\n2.000:кофе\n-9:чай\n".encode(encoding)
        assert read(save, training, new, **options)[0] == [[2000, 1, 0], [1500, 0, 1]]


@pytest.mark.parametrize(
    ("training", "new", "phrase"),
    [
        ("x,y\n5%,a\n30%,b\n", "x\n5\n", "'x' has bare numbers, and had values in '%'"),
        ("x,y\n5.5,a\n30,b\n", "x\n5%\n", "'x' has values in '%', and had bare numbers"),
        ("x,y\n$5,a\n$30,b\n", "x\n5 €\n", "Nothing is converted"),
        (WORDS, "size,colour\nbig,red\n", "Pass --header"),
        (NUMBERS, "1,5,10\n,,\n3,7,20\n", "rows of empty cells"),
    ],
)
def test_what_may_mean_something_else_draws_a_warning(save, training, new, phrase):
    assert doubted(read(save, training, new)[1], phrase)
    assert not doubted(read(save, training, training)[1])


def test_a_decimal_mark_that_contradicts_training_is_not_guessed(save):
    with pytest.raises(InputError, match=r"'95\.000' could have.*--decimal"):
        read(save, GERMAN, "km\tlitres\n95.000\t6.5\n")


def test_a_place_counts_the_empty_rows_that_were_kept(save):
    with pytest.raises(InputError, match="line 4, column '2': 'x'"):
        read(save, NUMBERS, "1,5,10\n,,\n\n3,x,20\n")


def test_a_full_stop_after_test_labels_is_passed_over(save):
    data = raw(save("1, <=50K\n2, >50K\n"), save("|1x3 Cross validator\n3, >50K.\n4, <=50K.\n"))
    assert data.test.targets.tolist() == [1, 0]
    assert said(data, "'>50K.' counts as '>50K'")


def test_the_command_predicts_and_warns(save, caplog):
    rows = np.random.default_rng(0).normal(size=(80, 2)).round(2)
    table = "".join(f"{a:.0%},{b},{10 * b}\n" for a, b in rows)
    run = bgc_async.train(save(table), model="linear", steps=600, single=True).run_dir
    done = bgc("predict", run, save(",1.5,15\n5,-1,0\n"))
    assert float(done.stdout.split()[1]) == pytest.approx(15, abs=0.01)
    assert "warning: " in done.stderr
    values = bgc_async.predict(run, save("5:1,5\n"), separator=":", decimal=",")
    assert values[0, 0] == pytest.approx(15, abs=0.1)
    assert "bare numbers" in caplog.text


def test_an_option_overrides_training(save):
    model = raw(save(GERMAN)).preprocessing
    features, *_ = model.transform(save("km\tlitres\n95.500\t6\n"), DataOptions(decimal="."))
    assert features.tolist() == [[95.5, 6]]
