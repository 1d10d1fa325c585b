import codecs
import csv
import gzip
import random
import unicodedata

import numpy as np
import pandas as pd
import pytest

from bgc_async.data import DataOptions, files, load
from bgc_async.data.delimited import Delimited
from bgc_async.errors import InputError
from tests.data.tables import CITIES, HEADER, raw, rows, said, standardised, text, with_cell

CLEAN = text()
FRAME = pd.DataFrame(rows(), columns=HEADER)
LINES = CLEAN.splitlines()


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


FORMS = {
    "tabs": text("\t"),
    "bars": text("|"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip tabs": gzip.compress(text("\t").encode()),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr crlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": text(";", grouped("", ",")),
    "decimal commas without header": text(";", grouped("", ","), header=None),
    "quoted decimal commas": text(",", grouped("", ",")),
    "quoted": text(quoting=csv.QUOTE_ALL),
    "quoted after spaces": text(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "thousands commas": text(",", grouped(",", ".")),
    "thousands points": text(";", grouped(".", ",")),
    "thousands spaces": text(";", grouped("\u202f", ",")),
    "thousands apostrophes": text(";", grouped("'", ".")),
    "currency": text(number=lambda value: f"{value} €"),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": text(number=lambda value: f"{value:.9E}"),
    "spaces": CLEAN.replace(",", " , "),
    "shouted header": text(header=[f" {name.upper()} " for name in HEADER]),
    "title": "Survey of 2024\n\n" + CLEAN,
    "title with a comma": "Survey\nExported on 1 March, 2024\n" + CLEAN,
    "padded title": "Survey,,,,\n,,,,\n" + CLEAN,
    "title without header": "Survey\n" + text(header=None),
    "declared separator": "sep=;\n" + text(";"),
    "no header": text(header=None),
    "numbered header": text(header=range(5)),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n  \n,,\n", 3) + ",,,,\n",
    "index column": FRAME.to_csv(),
    "index column saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "row names of R": FRAME.to_csv(index_label=False),
    "identifier": FRAME.to_csv(index_label="Customer ID"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]),
}


def test_a_clean_file_gives_standardised_numbers_and_one_hot_categories(save):
    data = load(save(CLEAN))
    numbers = standardised(FRAME.iloc[:, :3].to_numpy(float), data.train_rows)
    expected = np.hstack([numbers, pd.get_dummies(FRAME["city"])])
    for part, chosen in ((data.train, data.train_rows), (data.test, data.test_rows)):
        np.testing.assert_allclose(part.features, expected[chosen], atol=2**-17 + 1e-12, rtol=0)
        assert part.targets.tolist() == (FRAME["kind"][chosen] == "tea").tolist()
    assert data.preprocessing.classes == ("café", "tea")
    assert data.preprocessing.feature_names == (*HEADER[:3], *(f"city={c}" for c in CITIES))


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_same_data(save, form):
    data, clean = load(save(FORMS[form])), load(save(CLEAN))
    assert data.sha256 == clean.sha256
    assert data.preprocessing.target_name.lower() in ("kind", "4", "5")
    assert data.train_rows.tolist() == clean.train_rows.tolist()


@pytest.mark.parametrize("name", ["size cm", " SIZE  CM ", "Size_cm"])
def test_the_target_is_found_whatever_its_case_and_spaces(save, name):
    assert load(save(CLEAN), options=DataOptions(name)).preprocessing.target_name == "size cm"


def with_column(name, values):
    return FRAME.assign(**{name: values})[[name, *HEADER]].to_csv(index=False)


REFUSED = {
    "typo": (with_cell(6, 2, "12.5O"), r"line 8, column 'price': '12.5O' .*--categorical"),
    "typo below gaps": ("Title\n\n" + with_cell(6, 2, "x").replace("\n", "\n\n", 2), "line 12,"),
    "other decimal mark": (with_cell(6, 2, "12,5"), r"line 8, column 'price': '12,5'"),
    "infinity": (with_cell(0, 0, "inf"), r"line 2, column 'size cm': 'inf' is infinite"),
    "short row": (CLEAN + "1,2\n", r"line 42: 2 cells .* have 5"),
    "long row": (CLEAN + "1,2,3,4,5,6\n", r"line 42: 6 cells"),
    "short first row": ("1,2\n" + text(header=None), r"line 1: 2 cells"),
    "long header": (text(header=[*HEADER, "more"]), r"line 1: 6 cells"),
    "open quote": (CLEAN + '1,2,3,Zürich,"tea\n' + LINES[1], r"line 42: a quotation mark"),
    "early open quote": (CLEAN + '1,2,3,"Z,tea\n' + CLEAN * 200, r"line 42: a quotation mark"),
    "date": (with_column("day", ["2024-03-01", "2024-03-02"] * 20), r"line 2, column 'day'.*date"),
    "free text": (with_column("remark", [f"no. {k}" for k in range(40)]), r"--drop 'remark'"),
    "one class": (CLEAN.replace("café", "tea"), r"one class only, 'tea'"),
    "name twice": (text(header=["a", "a", "b", "c", "d"]), r"more than one column 'a'"),
    "names or data": (text(header=[2019, 2020, 2021, "city", "kind"]), r"--header or --no-header"),
    "1,234": ("x;y\n1,234;a\n2,500;b\n", r"line 2, column 'x': '1,234' .*--decimal"),
    "1.234": ("x;y\n12;a\n2.500;b\n", r"line 3, column 'x': '2.500' .*--decimal"),
    "1.234 beside 0,5": ("x;z;y\n1.250;0,5;a\n2.500;1;b\n", r"line 2, column 'x'.*--decimal"),
    "code page": (CLEAN.replace("tea", "зелёный").encode("cp1251", "replace"), r"--encoding"),
    "header only": (LINES[0], r"header and no data"),
    "one column": ("y\n1\n2\n1\n", r"no feature columns"),
    "empty": ("", r"is empty"),
    "binary": (bytes(range(256)), r"is not text"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-20], r"cannot be read"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_unusable_is_refused_with_its_place(save, case):
    content, message = REFUSED[case]
    path = save(content)
    with pytest.raises(InputError, match=message) as refusal:
        load(path)
    assert str(path) in str(refusal.value)


def test_an_unknown_target_gets_a_suggestion(save):
    with pytest.raises(InputError, match=r"Did you mean 'price'.*--target"):
        load(save(CLEAN), options=DataOptions(target="prize"))


def first_column(path, **options):
    options = DataOptions(test_fraction=0, raw_features=True, **options)
    return load(path, options=options, user_model=True).train.features[:, 0].tolist()


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x;y\n1,250;a\n2,500;b\n", {"decimal": ","}, [1.25, 2.5]),
        ("x;y\n1,250;a\n2,500;b\n", {"decimal": "."}, [1250, 2500]),
        ("x;z;y\n1,250;0,5;a\n2,500;1;b\n", {}, [1.25, 2.5]),
        ("x;z;y\n1.250;0.5;a\n2.500;1;b\n", {}, [1.25, 2.5]),
        ("x,y\n1.250,a\n2.500,b\n", {}, [1.25, 2.5]),
        ('x,y\n"1,250",a\n900,b\n', {}, [1250, 900]),
        ("x,y\n25%,a\n150%,b\n", {}, [0.25, 1.5]),
        ("# x y\n 1.5  0\n-2.5  1\n", {}, [1.5, -2.5]),
        ("7,8\n1,0\n2,1\n", {"header": True}, [1, 2]),
        ("0,1,2\n3,4,5\n", {"header": False}, [0, 3]),
    ],
)
def test_options_and_other_columns_settle_doubt(save, content, options, expected):
    assert first_column(save(content), **options) == expected


@pytest.mark.parametrize(
    ("content", "separator"),
    [
        ('1.5   4   30.\t"model a"\n2.5   ?   40.\t"model b"\n3.5   6   50.\t"model a"\n', None),
        ("1.5\t4\t30\t0\n2.5\t\t5\t40\t1\n3.5\t6\t50\t0\n", None),
        ("1.5 4\t30  a\n2.5\t5 40 b\n3.5 6 50 a\n", "space"),
        ("1.5\t4\t30\ta;b\n2.5\t5\t40\tb\n3.5\t6\t50\ta;b\n", "\\t"),
        ("1.5¦4¦30¦a\n2.5¦5¦40¦b\n3.5¦6¦50¦a\n", "¦"),
    ],
)
def test_spaces_and_tabs_mix_and_a_separator_can_be_named(save, content, separator):
    data, expected = (
        raw(save(content), separator=separator),
        [[1.5, 4, 30], [2.5, 5, 40], [3.5, 6, 50]],
    )
    assert data.train.features.tolist() == expected
    assert data.preprocessing.transform(save(content))[0].tolist() == expected


def test_spaces_within_the_cells_of_a_tab_separated_file_stay(save):
    data = raw(save("1 234\tmodel 1\ta\n2 500\tmodel 2\tb\n"))
    assert data.train.features.tolist() == [[1234, 1, 0], [2500, 0, 1]]


@pytest.mark.parametrize("separator", ["", "::", '"', "\n"])
def test_a_separator_that_cannot_be_one_is_refused(separator):
    with pytest.raises(InputError, match="--separator must be one character"):
        DataOptions(separator=separator)


def test_numbers_against_the_named_decimal_mark_do_not_become_categories(save):
    with pytest.raises(InputError, match=r"'1.5' is not a number with a decimal comma"):
        first_column(save("x;y\n1.5;a\n2.5;b\n"), decimal=",")


def test_a_named_code_page_is_used_and_a_guessed_one_is_told(save):
    path = save("x,y\n1,чай\n2,кофе\n".encode("cp1251"))
    assert load(path, options=DataOptions(encoding="cp1251")).preprocessing.classes[1] == "чай"
    assert said(load(save(FORMS["windows-1252"])), "Windows-1252", "--encoding")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_large_for_memory_is_refused(save, monkeypatch, pack):
    monkeypatch.setattr(files, "available_memory", lambda: 200_000)
    with pytest.raises(InputError, match="GB of memory"):
        load(save(pack((CLEAN * 100).encode())))


@pytest.mark.parametrize("seed", range(4))
def test_utf_8_is_never_taken_for_another_encoding(seed):
    random, signs = np.random.default_rng(seed), "éüßñåøŁčЖя中文한€°²µ±—“”…🙂Ãâ¤¦\u00a0"
    for _ in range(100):
        cells = ["".join(random.choice([*signs, *"ab1"], random.integers(1, 5))) for _ in range(4)]
        content = "x,y\n" + "1,2\n" * random.choice([0, 3, 3000]) + "{},{}\n{},{}\n".format(*cells)
        assert files.decoded(content.encode(), "it", None, []) == content


@pytest.mark.parametrize("separator", ",;\t|")
def test_text_without_quotes_is_split_as_pythons_csv_splits_it(separator):
    rng, pieces = random.Random(0), ["a", "é", "1", " ", "  ", "\t", "\\", "#", *[separator] * 3]
    lines = ["".join(rng.choices(pieces, k=rng.randrange(9))) for _ in range(500)]
    numbers, cells = Delimited(lines, "", separator, None).cells()
    expected = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    assert cells.to_pylist() == [row or [""] for row in expected]
    assert numbers.tolist() == list(range(1, 501))
