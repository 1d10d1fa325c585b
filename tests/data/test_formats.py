"""JSON, ARFF, workbooks and folders of Parquet give the samples of the same table as CSV."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import random
import sqlite3
import tarfile
import zipfile
from contextlib import closing, suppress

import openpyxl
import pandas as pd
import pytest

from bgc_async import InputError
from bgc_async.data import DataOptions, files, load
from bgc_async.data import workbook as workbooks
from tests.data.tables import CITIES, HEADER, doubted, raw, rows, text

FRAME = pd.DataFrame(rows(), columns=HEADER)
RECORDS = FRAME.to_dict("records")
ARFF = f"""% A remark
@RELATION 'a table'
@attribute 'size cm' numeric
@ATTRIBUTE\tincome\tINTEGER
@attribute price real % In euros.
@attribute city {{{", ".join(map(repr, CITIES))}}}
@attribute kind{{tea,café}}

@data
%
"""


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(*names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, text())
    return stream.getvalue()


def workbook(*sheets):
    book = openpyxl.Workbook()
    for sheet in map(book.create_sheet, "AB"[: len(sheets)]):
        for row in sheets["AB".index(sheet.title)]:
            sheet.append(row)
    return written(book.save)


FORMS = {
    "records": json.dumps(RECORDS),
    "indented": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "lines": FRAME.to_json(orient="records", lines=True),
    "gzipped lines": gzip.compress("\r\n\r\n".join(map(json.dumps, RECORDS)).encode()),
    "keys in any order": json.dumps([RECORDS[0], *(dict(sorted(r.items())) for r in RECORDS[1:])]),
    "nested": json.dumps([{"row": record} for record in RECORDS]),
    "arff": ARFF + "".join("{},{}, {},'{}',{}\n".format(*row) for row in rows()),
    "arff with tabs": ARFF + "".join('{}\t{}\t{}\t"{}"\t{} % ok\n'.format(*row) for row in rows()),
    "sparse arff": ARFF
    + "".join("{{0 {},1 {}, 2 {},3 '{}', 4 {}}}\n".format(*row) for row in rows()).replace(
        ", 4 tea", ""
    ),
    "xlsx": written(lambda stream: FRAME.to_excel(stream)),
    "xlsx with a title": workbook([["Survey"], [], *([None, *row] for row in [HEADER, *rows()])]),
    "xlsx without a header": workbook(rows()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_data(save, form):
    data = load(save(FORMS[form]))
    assert data.sha256 == load(save(text())).sha256
    assert not doubted(data)
    assert len(data.preprocessing.transform(save(FORMS[form]))[0]) == 40


def test_gaps_in_json_and_arff(save):
    lines = '{"x":1,"z":"NA","y":0}\n{"z":4,"y":1}\n{"x":null,"z":2,"y":1}\n{"x":3,"z":6,"y":0}'
    arff = "@relation r\n@attribute x real\n@attribute z real\n@attribute y {0,1}\n@data\n"
    for content in (lines, arff + "1,?,0\n?,4,1\n?,2,1\n3,6,0\n4,4,?"):
        assert raw(save(content)).train.features.tolist() == [[1, 4], [2, 4], [2, 2], [3, 6]]


def test_a_key_that_comes_late_does_not_become_the_target(save):
    data = raw(save('{"a":1,"y":0}\n{"a":2,"b":5,"y":1}\n{"c":7,"a":3,"y":1}'))
    assert data.preprocessing.schema.header == ("c", "a", "b", "y")


def test_one_record_can_be_predicted(save):
    data = raw(FRAME)
    features, *_ = data.preprocessing.transform(save(json.dumps(RECORDS[0])))
    assert features.tolist() == data.train.features[:1].tolist()


def test_a_workbooks_numbers_are_numbers_and_its_other_sheets_are_named(save):
    data = raw(
        save(workbook([["Cover"]], [["x", "z", "y"], [1.125, "0,5", "a"], [2.375, "1", "b"]]))
    )
    assert data.train.features.tolist() == [[1.125, 0.5], [2.375, 1]]
    assert doubted(data, "the sheet 'B', and not 'A'")


def test_a_folder_of_parts_is_one_table_in_natural_order(save, tmp_path):
    (folder := tmp_path / "table").mkdir()
    for part in range(20):
        frame = FRAME[2 * part : 2 * part + 2].astype({"city": "category"})
        frame.to_parquet(folder / f"part.{part}.parquet")
    for name in ("_SUCCESS", ".part.0.parquet.crc", "README.md"):
        (folder / name).write_text("x")
    assert load(folder).sha256 == load(save(text())).sha256
    FRAME[HEADER[1:]].to_parquet(folder / "other.parquet", index=False)
    with pytest.raises(InputError, match=r"differ in the columns .*'size cm'"):
        load(folder)
    (folder / "other.parquet").write_bytes(b"")
    with pytest.raises(InputError, match=r"other\.parquet is empty"):
        load(folder)


def test_partitions_are_columns_and_splits_stay_apart(tmp_path):
    FRAME.to_parquet(tmp_path / "table", partition_cols=["city"], index=False)
    ours, theirs = raw(tmp_path / "table", target="kind"), raw(FRAME)
    assert sorted(ours.train.features.tolist()) == sorted(theirs.train.features.tolist())
    for name in ("train", "test"):
        FRAME.to_parquet(tmp_path / "table" / f"{name}-00000.parquet")
    with pytest.raises(InputError, match="several splits"):
        load(tmp_path / "table")


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("data.csv"))


def database():
    with closing(sqlite3.connect(":memory:")) as connection:
        FRAME.to_sql("t", connection)
        return connection.serialize(), "\n".join(connection.iterdump())


REFUSED = {
    r"is a ZIP archive of 'a.csv', 'b.csv'": zipped("a.csv", "b.csv"),
    "is a damaged workbook": zipped("xl/workbook.xml"),
    "git-lfs": "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
    "not a list of records": json.dumps({"name": "settings", "size": 3}),
    'orient="records"': FRAME.to_json(orient="values"),
    "line 2: this is not valid JSON": '{"x": 1}\n{"x": 2',
    "line 1: this is not valid JSON": json.dumps(RECORDS)[:-1],
    "'x' twice": '{"x": 1, "x": 2}',
    "recursion": '{"x":' * 100_000,
    r"row 1 \(from 0\), column 'x': 'l'": '{"x":1,"y":0}\n{"x":"l","y":1}\n{"x":2,"y":1}',
    "line 11: 'milk' is not among the values of 'kind'": ARFF + "1,2,3,Zürich,milk",
    "line 11: 4 cells": ARFF + "1,2,3,tea",
    "line 11: a sparse row": ARFF + "{9 1}",
    "line 2: cannot read": "@relation r\n@attribute bag relational\n",
    "line 3, column 'x': '#DIV/0!'": workbook([["x", "y"], [1, 0], ["#DIV/0!", 1], [2, 1]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_rest_is_refused_by_name(save, message):
    with pytest.raises(InputError, match=message):
        load(save(REFUSED[message]))


OTHER_FORMATS = {
    "xz": lzma.compress(text().encode()),
    "tar": written(tar),
    "SQLite": database()[0],
    "SQL": database()[1],
    "Feather": written(FRAME.to_feather),
    "ORC": written(FRAME.to_orc),
    "Stata": written(FRAME[["price"]].to_stata),
    "pickle": pickle.dumps(RECORDS),
    "HTML": FRAME.to_html(),
    "XML": FRAME[["price"]].to_xml(parser="etree"),
    "Markdown": "| x | y |\n|---|--:|\n| 1 | 2 |\n",
    "YAML": "- x: 1\n  y: 2\n",
}


@pytest.mark.parametrize("form", OTHER_FORMATS)
def test_another_format_is_never_trained_on(save, form):
    with pytest.raises(InputError):
        load(save(OTHER_FORMATS[form]))


def test_a_json_file_that_starts_with_something_else_is_named_as_invalid(save):
    with pytest.raises(InputError, match="line 1: this is not valid JSON"):
        load(save("// Made by hand\n" + json.dumps(RECORDS), ".json"))


def test_compressed_and_zipped_tables_are_read(save):
    packed = [save(bz2.compress(text().encode()), ".csv.bz2"), save(zipped("a.csv", "README.md"))]
    assert {load(path).sha256 for path in packed} == {load(FRAME).sha256}


@pytest.mark.parametrize("name", ["ORC", "<DATE>", "[id]", "BZh", "@rel", "% fat", "{a}", "set "])
def test_a_header_may_start_like_another_format(save, name):
    assert load(save(text(header=[name, *HEADER[1:]]))).sha256 == load(save(text())).sha256


@pytest.mark.parametrize("form", ["lines", "sparse arff", "xlsx"])
def test_the_memory_rule_holds(save, monkeypatch, form):
    monkeypatch.setattr(files, "available_memory", lambda: 10_000)
    with pytest.raises(InputError, match="GB of memory"):
        load(save(FORMS[form]))


def test_a_small_file_that_spreads_out_is_refused(save, monkeypatch):
    for module in (files, workbooks):
        monkeypatch.setattr(module, "available_memory", lambda: 20_000_000)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD4000"] = 1
    for content in ("".join(f'{{"k{k}":1}}\n' for k in range(9000)), written(book.save)):
        with pytest.raises(InputError, match="GB of memory"):
            load(save(content))
    book.active["XFD9000"] = 1
    with pytest.raises(InputError, match="stray cells"):
        load(save(written(book.save)))


@pytest.mark.parametrize("form", ["lines", "records", "arff", "sparse arff", "xlsx"])
@pytest.mark.slow
def test_damage_gives_an_error_or_a_table(save, form):
    rng, loaded = random.Random(form), 0
    for _ in range(40):
        content = bytearray(FORMS[form] if form == "xlsx" else FORMS[form].encode())
        at = rng.randrange(len(content))
        content[at : at + rng.choice([0, 1, 9])] = rng.choices(b"{}[]'\",:\\\n?%1 ", k=2)
        with suppress(InputError):
            loaded += len(load(save(content), options=DataOptions(test_fraction=0)).train) > 30
    assert loaded < 40
