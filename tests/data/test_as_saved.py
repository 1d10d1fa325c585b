"""Files as people save them give the samples of their clean twin, or name the true cause."""

import io
import json
import struct
import zipfile
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text

import bgc_async
from bgc_async import InputError
from bgc_async.data import DataOptions, load
from tests.data.tables import doubted
from tests.data.test_formats import written

NAMES = ["farm", "trees", "rain", "crop"]
ROWS = [
    [
        ["hill", "dale", "moor"][k // 10],
        3 + k * 7 % 11,
        round(1.5 + k * 5 % 13 / 8, 3),
        20.5 + k * k % 17,
    ]
    for k in range(30)
]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
SUMS = FRAME[NAMES[1:]].sum().tolist()
MEANS = FRAME[NAMES[1:]].mean().round(1).tolist()
UNITS = ["name", "count", "mm", "t"]
ARFF = (
    "@relation r\n@attribute farm {hill,dale,moor}\n@attribute trees real\n@attribute rain real\n"
)
ARFF += "@attribute crop real\n@data\n"


def csv(*rows):
    return "".join(
        ",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows
    )


def xlsx(*rows, merged=(), **before):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, some in (before | {"Data": rows}).items():
        sheet = book.create_sheet(title)
        for row in some:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    return written(book.save)


def with_xlsxwriter(rows, mode="auto"):
    """A pair is a formula and its stored result."""

    def write(stream):
        with xlsxwriter.Workbook(stream) as book:
            book.set_calc_mode(mode)
            sheet = book.add_worksheet()
            for at, row in enumerate(rows):
                for column, cell in enumerate(row):
                    stored = (cell[0], None, cell[1]) if isinstance(cell, tuple) else (cell,)
                    sheet.write(at, column, *stored)

    return written(write)


def xls(*rows):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    return written(book.save)


def ods(*rows, **before):
    """A dict is a cell's attributes, None a cell under a merge, and a bare number empty rows."""

    def cell(value):
        if value is None:
            return table.CoveredTableCell()
        if isinstance(value, str):
            value = {"valuetype": "string", "text": value}
        facts = dict(value) if isinstance(value, dict) else {"valuetype": "float", "value": value}
        words, made = facts.pop("text", None), table.TableCell(**facts)
        if words:
            made.addElement(text.P(text=words))
        return made

    book = opendocument.OpenDocumentSpreadsheet()
    for title, some in (before | {"Data": rows}).items():
        book.spreadsheet.addElement(sheet := table.Table(name=title))
        for row in some:
            is_gap = isinstance(row, int)
            sheet.addElement(line := table.TableRow(numberrowsrepeated=row if is_gap else 1))
            for value in [{}] if is_gap else row:
                line.addElement(cell(value))
    return written(book.save)


def formula(of, **more):
    return {"formula": f"of:={of}", **more}


def stored_as_zero(of):
    return formula(of, valuetype="float", value=0)


CALC = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
ERROR = {"valuetype": "string", "stringvalue": "", "qattributes": {(CALC, "value-type"): "error"}}
MERGED = [
    [None if k % 10 else {"valuetype": "string", "text": farm, "numberrowsspanned": 10}, *rest]
    for k, (farm, *rest) in enumerate(ROWS)
]


def changed(column, change, rows=range(30)):
    return [
        [change(c) if k == column and at in rows else c for k, c in enumerate(row)]
        for at, row in enumerate(ROWS)
    ]


def read(path, **options):
    return load(path, options=DataOptions(**{"target": "crop"} | options))


def arff(form, head=ARFF):
    return head + "".join(form.format(*row) + "\n" for row in ROWS)


TWINS = {
    "xls": xls(NAMES, *ROWS),
    "ods": written(lambda stream: FRAME.to_excel(stream, engine="odf", index=False)),
    "ods merged down": ods(NAMES, *MERGED, Cover=[["Harvest"], 4, [formula(1)]]),
    "ods merged away from the corner": ods(
        3, *([{"numbercolumnsrepeated": 2}, *row] for row in [NAMES, *MERGED])
    ),
    "ods with calculated formulas": ods(
        NAMES, *changed(1, lambda n: formula(n, valuetype="float", value=n))
    ),
    "calculated formulas": with_xlsxwriter([NAMES, *changed(1, lambda n: (f"={n}+0", n))]),
    "merged down": xlsx(NAMES, *ROWS, merged=["A2:A11", "A12:A21", "A22:A31"]),
    "merged over empty rows": xlsx(
        NAMES, *(r for row in ROWS for r in (row, [])), merged=["A2:A3", "B2:B3"]
    ),
    "a merged title": xlsx(["Harvest"], [], NAMES, *ROWS, merged=["A1:D2"]),
    "a year before the title": csv([2031, "Harvest"], NAMES, *ROWS),
    "a year at the far end": xlsx(["Harvest", None, None, 2031], [], NAMES, *ROWS),
    "a cover sheet": xlsx(NAMES, *ROWS, Cover=[["Title", "Harvest"], ["Year", 2031]]),
    "a sheet that explains the columns": xlsx(
        NAMES, *ROWS, Key=[["column", "unit"], *zip(NAMES, UNITS, strict=True)]
    ),
    "arff with a brace in a remark": arff("{},{},{},{}", ARFF.replace("moor}", "moor} % or {fen}")),
    "arff with trailing commas": arff("{},{},{},{},"),
    "arff with spaces": arff("'{}' {}  {} {} % so", ARFF.replace("hill,dale,", "hill dale ")),
    "arff with commas and spaces": arff("{},{},{},{}", ARFF.replace("dale,", "dale ")),
    "sparse arff with remarks": arff("{{0 {}, 1 {}, 2 {}, 3 {}}} % so"),
    **{
        f"json by {way}": FRAME.to_json(orient=way)
        for way in ("columns", "index", "split", "table")
    },
    "json by named columns": FRAME.set_axis([f"plot {k}" for k in range(30)]).to_json(),
    "json of lists": json.dumps(FRAME.to_dict("list"), indent=1),
    **{
        f"wrapped json by {way}": json.dumps({"meta": {"tags": ["a"]}, "got": FRAME.to_dict(way)})
        for way in ("list", "dict", "index", "split")
    },
    "json of columns and rows": json.dumps({"columns": NAMES, "rows": ROWS}),
    "wrapped json": json.dumps(
        {"ok": True, "tags": ["a"], "reply": {"rows": FRAME.to_dict("records")}}
    ),
}


@pytest.mark.parametrize("form", TWINS)
def test_it_is_read_as_its_clean_twin(save, form):
    data = read(path := save(TWINS[form]))
    assert (data.sha256, doubted(data)) == (read(FRAME).sha256, False)
    features, *_ = data.preprocessing.transform(path)
    # An empty row keeps its place among the predictions.
    assert np.array_equal(
        features[:: 1 + ("empty" in form)][:30], data.preprocessing.transform(FRAME)[0]
    )


TOTALS = FRAME[NAMES[1:]][:10].sum()
NOT_SAMPLES = {
    "units": ("2", csv(NAMES, UNITS, *ROWS)),
    "some units": ("2", xlsx(NAMES, [None, None, "%", "[t]"], *ROWS)),
    "groups, names and units": ("3", xlsx(["Site", "In", "In", "Out"], NAMES, UNITS, *ROWS)),
    "totals above a source": ("32", csv(NAMES, *ROWS, ["Totaal", *SUMS], ["By us", *[None] * 3])),
    "unlabelled totals": ("32", xlsx(NAMES, *ROWS, [None, *SUMS])),
    "the target's total alone": ("32", csv(NAMES, *ROWS, [None, None, None, SUMS[2]])),
    "totals at the top": ("2", csv(NAMES, ["all", *SUMS], *ROWS)),
    "a subtotal": ("12", csv(NAMES, *ROWS[:10], ["hill Total", *TOTALS], *ROWS[10:])),
    "means and totals": ("2,3", csv(NAMES, ["Average", *MEANS], ["Total", *SUMS], *ROWS)),
    "means beside a total": ("32", csv(NAMES, *ROWS, ["All", *MEANS[:2], SUMS[2]])),
    "stale totals": ("32", xlsx(NAMES, *ROWS, ["Total", *(s * 0.97 for s in SUMS)], ["*"])),
    "means": ("32", csv(NAMES, *ROWS, ["Overall average", *MEANS])),
    "means in French": ("32", csv(NAMES, *ROWS, ["Moyenne", *MEANS])),
    "a description": (
        "32,33,34,35,36,37,38,39",
        csv(NAMES, *ROWS, *FRAME.describe().round(2).itertuples()),
    ),
    "a second header": ("12", csv(NAMES, *ROWS[:10], NAMES, *ROWS[10:])),
}


@pytest.mark.parametrize("form", NOT_SAMPLES)
def test_a_row_that_is_not_a_sample_stops_the_run_and_the_named_option_gets_past_it(save, form):
    lines, content = NOT_SAMPLES[form]
    with pytest.raises(InputError, match=rf"--drop-rows {lines}\b"):
        read(path := save(content))
    assert read(path, drop_rows=lines).sha256 == read(FRAME).sha256


def test_a_row_of_totals_without_a_target_is_left_out_like_any_such_row(save):
    rows = ["All", *SUMS[:2], None], [None, "=SUM(B2:B31)"]
    assert {read(save(xlsx(NAMES, *ROWS, row))).sha256 for row in rows} == {read(FRAME).sha256}


STOPS = {
    "line 2, column 'rain': its formulas may never": xlsx(NAMES, *changed(2, lambda n: f"={n}")),
    "line 22, column 'crop': its formulas may never": xlsx(
        NAMES, *changed(3, lambda n: f"={n}", range(20, 30))
    ),
    "line 2, column 'farm': its formulas may never": with_xlsxwriter(
        [NAMES, *changed(0, lambda t: f'="{t}"')]
    ),
    "line 31, column 'crop': its formulas may never": with_xlsxwriter(
        [NAMES, *changed(3, lambda n: "=1+1", [29])]
    ),
    "line 4, column 'rain': its formulas may never": ods(2, NAMES, *changed(2, formula)),
    "line 12, column 'crop': its formulas may never": ods(
        NAMES, *changed(3, formula, range(10, 30))
    ),
    "line 2, column 'trees': its formulas may never": ods(NAMES, *changed(1, stored_as_zero)),
    "line 22, column 'rain': its formulas may never": ods(
        NAMES, *changed(2, stored_as_zero, range(20, 30))
    ),
    "line 5, column 'rain': '#DIV/0!'": ods(
        NAMES, *changed(2, lambda n: formula("1/0", **ERROR, text="#DIV/0!"), [3])
    ),
    "spans over 100 million cells": ods(NAMES, *ROWS, 10**9, *[[formula(1)]] * 4),
    "line 2, column 'crop': its formulas": xlsx(NAMES, *[["=1"] * 4] * 9),
    "line 5, column 'rain': '#REF!'": xlsx(NAMES, *changed(2, lambda n: "#REF!", [3])),
    "line 2, column 'farm': '2031-05-04 00:00:00' is a date": xlsx(
        NAMES, *changed(0, lambda t: date(2031, 5, 4))
    ),
    "line 12 repeats the header": csv(NAMES, *ROWS[:10], NAMES, *ROWS[10:]),
    "line 2, column 'trees': 'many'": csv(NAMES, *changed(1, lambda n: "many", [0])),
    "line 4, column 'crop': 't'": csv(NAMES, *ROWS[:2], UNITS, *ROWS[2:]),
    "sheet 'Data' has no column 'crop'": xlsx([*NAMES[:3], "yield"], *ROWS, Cover=[["a", "b"]]),
    "column 'trees': '3' is a date": arff(
        "{},{},{},{}", ARFF.replace("trees real", "trees date 'D'")
    ),
    "5 cells for 4": arff("{},,{},{},{}"),
    "'a.b' twice": '{"a.b": 1, "a": {"b": 2}, "crop": 3}\n' * 9,
    "'b.c' twice": '{"a": {"b": {"c": 2}, "b.c": 1}, "crop": 3}\n' * 9,
    "several tables: 'old', 'new'": json.dumps({k: FRAME.to_dict("list") for k in ("old", "new")}),
    "several tables: 'train', 'test'": json.dumps(
        {k: FRAME.to_dict("records") for k in ("train", "test")}
    ),
}


@pytest.mark.parametrize("message", STOPS)
def test_or_else_the_true_cause_is_named(save, message):
    with pytest.raises(InputError, match=message):
        read(save(STOPS[message]))


def xlsb(rows):
    """The least that calamine reads. A tuple is a formula's stored result."""

    def record(kind, body=b""):
        head = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return head + bytes([len(body)]) + body

    def wide(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    def cell(column, value):
        start, code = struct.pack("<II", column, 0), struct.pack("<HIBHI", 0, 3, 0x1E, 1, 0)
        if isinstance(value, tuple):
            (stored,) = value
            is_text = isinstance(stored, str)
            body = wide(stored) if is_text else struct.pack("<d", stored)
            return record(8 if is_text else 9, start + body + code)
        if isinstance(value, str):
            return record(6, start + wide(value))
        return record(5, start + struct.pack("<d", value))

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows) - 1, 0, 3)) + record(145)
    for at, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", at) + bytes(13))
        sheet += b"".join(cell(*one) for one in enumerate(row))
    entry = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("Data"))
    link = '<Relationship Id="rId1" Type="worksheet" Target="worksheets/sheet1.bin"/>'

    def write(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            book = record(131) + record(143) + entry + record(144) + record(132)
            archive.writestr("xl/workbook.bin", book)
            archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
            archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146) + record(130))

    return written(write)


def test_formulas_in_an_xlsb_file_count_only_if_they_have_results(save):
    assert read(save(xlsb([NAMES, *changed(1, lambda n: (n,))]))).sha256 == read(FRAME).sha256
    for stored in (0, ""):
        with pytest.raises(InputError, match="line 2, column 'trees': its formulas may never"):
            read(save(xlsb([NAMES, *changed(1, lambda n, stored=stored: (stored,))])))


@pytest.mark.parametrize("first", [0, 10])
@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_stored_zeros_stop_the_run_until_they_are_kept(save, mode, first):
    rows = changed(1, lambda n: (f"={n}", n))[:first] + changed(1, lambda n: ("=1", 0))[first:]
    path = save(with_xlsxwriter([NAMES, *rows], mode))
    with pytest.raises(InputError, match=rf"line {first + 2}, column 'trees'.*--keep 'trees'"):
        read(path)
    zeros = save(csv(NAMES, *changed(1, lambda n: 0, range(first, 30))))
    assert read(path, keep="trees").sha256 == read(zeros).sha256


def test_a_zero_among_the_results_of_a_script_is_a_result(save):
    plain = changed(1, lambda n: n % 3)
    files = [
        ods(NAMES, *changed(1, lambda n: formula(n % 3, valuetype="float", value=n % 3))),
        with_xlsxwriter([NAMES, *changed(1, lambda n: (f"={n % 3}", n % 3))]),
    ]
    assert {read(save(file)).sha256 for file in files} == {read(save(csv(NAMES, *plain))).sha256}


@pytest.mark.parametrize("program", ["LibreOffice/7.4.7.2$Linux_X86_64", "MicrosoftOffice/16.0"])
def test_a_spreadsheet_program_may_calculate_nothing_but_zeros(save, monkeypatch, program):
    monkeypatch.setattr(opendocument, "TOOLSVERSION", program)
    data = read(save(ods(NAMES, *changed(1, stored_as_zero, range(20, 30)))))
    assert data.sha256 == read(save(csv(NAMES, *changed(1, lambda n: 0, range(20, 30))))).sha256


@pytest.mark.parametrize(
    "last",
    [["moor", 900, 900, 900], ["moor", 5, 2, SUMS[2]], ["Total oil", 5, 2, 30], ["mean", 99, 9, 9]],
)
def test_a_last_row_that_only_stands_out_is_a_sample(save, last):
    data = read(save(csv(NAMES, *ROWS, last)), test_fraction=0)
    assert (len(data.train), doubted(data)) == (31, False)


@pytest.mark.parametrize("seed", range(30))
def test_categories_called_total_or_average_and_sums_by_chance_are_samples(seed):
    random = np.random.default_rng(seed)
    draw = [
        lambda: random.normal(size=40).round(1),
        lambda: random.choice([-1, 1], 40),
        lambda: random.poisson(1, 40),
        lambda: 1013 + random.normal(size=40),
        lambda: 2.0 ** np.arange(40),
    ][seed % 5]
    frame = {
        "make": random.choice(["Total", "average", "good"], 40),
        "size": draw(),
        "crop": draw(),
    }
    data = read(frame, task="regression", test_fraction=0)
    assert (len(data.train), doubted(data)) == (40, False)


def test_test_data_may_end_in_a_category_called_total(save):
    training = save(csv(NAMES, *changed(0, lambda farm: "Total", range(0, 30, 3))))
    assert len(load(training, save(csv(NAMES, *ROWS[:9], ["Total", *ROWS[9][1:]]))).test) == 10


def test_a_sample_or_a_category_that_is_called_max_is_a_sample(save):
    assert not doubted(read(save(csv(NAMES, *ROWS, ["Max", *ROWS[1][1:]]))))
    rows = [*changed(0, lambda farm: "max", range(10, 20)), ["max", *FRAME[NAMES[1:]].max()]]
    assert not doubted(read(save(csv(NAMES, *rows))))


def test_totals_are_named_in_test_data_and_in_data_to_predict_and_can_be_kept(save):
    path = save(csv(NAMES, *ROWS, ["Total", *SUMS]))
    with pytest.raises(InputError, match="--drop-rows test:32"):
        load(FRAME, path)
    assert len(load(FRAME, path, options=DataOptions(drop_rows="test:32")).test) == 30
    with pytest.raises(InputError, match="line 32 looks like a row of totals"):
        read(FRAME).preprocessing.transform(path)
    assert len(read(path, keep_rows=True, test_fraction=0).train) == 31


def test_formulas_in_a_dropped_column_do_no_harm_and_long_numbers_keep_their_digits(save):
    path = save(xlsx(NAMES, *changed(2, lambda n: "=1")))
    assert read(path, drop="rain").sha256 == read(FRAME, drop="rain").sha256
    plain = xlsx(["code", "crop"], *([1111 + k % 2, k] for k in range(9)))
    with zipfile.ZipFile(save(plain)) as old, zipfile.ZipFile(path := save(b""), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v>111", b"<v>1000000000000000000"))
    assert len(read(path, categorical="code").preprocessing.feature_names) == 2


def test_an_xls_file_with_formulas_that_have_no_value_is_refused(save):
    rows = changed(3, lambda n: xlwt.Formula(str(n)), range(20, 30))
    with pytest.raises(InputError, match="line 22, column 'crop': its formulas may never"):
        read(save(xls(NAMES, *rows)))


def test_a_value_that_is_merged_across_counts_once(save):
    with_gap = read(save(csv(NAMES, *changed(2, lambda n: None, [3]))))
    assert read(save(xlsx(NAMES, *ROWS, merged=["B5:C5"]))).sha256 == with_gap.sha256


def test_a_sheet_is_chosen_by_name_or_else_the_first_with_a_warning(save):
    path = save(xlsx(NAMES, *ROWS, Old=[NAMES, *ROWS[:20]]))
    assert doubted(
        first := read(path), "the sheet 'Old', and not 'Data'. For another, pass --sheet"
    )
    assert first.sha256 == read(FRAME[:20]).sha256
    assert read(path, sheet="data").sha256 == read(FRAME).sha256
    with pytest.raises(InputError, match=r"no sheet 'Date'.*Did you mean 'Data'"):
        read(path, sheet="Date")
    with pytest.raises(InputError, match="is not a workbook"):
        read(save(csv(NAMES, *ROWS)), sheet="Data")
    run = bgc_async.train(path, sheet="Data", steps=1, single=True).run_dir
    assert len(bgc_async.predict(run, path, sheet="Data")) == 30
    assert bgc_async.train(resume=run, steps=2).steps == 2


@pytest.mark.parametrize("cover", [[], [["Harvest"]], [["Title", "Harvest"], ["Year", 2031]]])
def test_data_on_a_hidden_sheet_is_read_only_by_name_and_the_error_says_so(save, cover):
    book = openpyxl.load_workbook(io.BytesIO(xlsx(NAMES, *ROWS, Cover=cover)))
    book["Data"].sheet_state = "hidden"
    with pytest.raises(InputError, match="the hidden 'Data', which --sheet can name"):
        read(path := save(written(book.save)))
    assert read(path, sheet="Data").sha256 == read(FRAME).sha256


@pytest.mark.parametrize("farm", ["text", "ordered", "index", "view"])
def test_parts_that_were_saved_differently_or_are_linked_are_one_table(tmp_path, farm):
    (folder := tmp_path / "table").mkdir()
    (elsewhere := tmp_path / "elsewhere").mkdir()
    kinds = {"text": str, "ordered": pd.CategoricalDtype(["moor", "dale"], ordered=True)}
    kinds["view"] = pd.ArrowDtype(pa.string_view())
    FRAME[:10].astype({"farm": "category"}).to_parquet(folder / "a.parquet", index=False)
    rest = FRAME[10:].astype({"farm": kinds.get(farm, "category")})
    rest.to_parquet(elsewhere / "0.parquet", index=farm == "index")
    (folder / "b").symlink_to(elsewhere)
    (elsewhere / "back").symlink_to(folder)
    assert read(folder).sha256 == read(FRAME).sha256
    (folder / "c").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match="c is a link to nothing"):
        read(folder)


@pytest.mark.parametrize("link", ["latest", "latest.parquet"])
def test_a_part_that_a_link_reaches_again_counts_once(tmp_path, link):
    (folder := tmp_path / "table" / "version-2").mkdir(parents=True)
    FRAME.to_parquet(folder / "0.parquet")
    (folder.parent / link).symlink_to("version-2" + "/0.parquet" * link.endswith("parquet"))
    (tmp_path / "alias").symlink_to("table")
    assert read(folder.parent).sha256 == read(tmp_path / "alias").sha256 == read(FRAME).sha256


def labelled(path, names, **columns):
    features = {name: {"_type": "ClassLabel", "names": names[name]} for name in names}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(pa.table(columns).replace_schema_metadata(metadata), path)
    return path


def test_class_labels_are_classes_by_name_in_their_own_order(tmp_path):
    names = {"kind": [f"kind {k * 7 % 30}" for k in range(30)], "soil": ["sand", "clay"]}
    numbers = np.arange(60) % 30
    columns = {"soil": numbers % 2, "size": numbers * 1.5, "kind": [*numbers[:-1], -1]}
    data = load(
        path := labelled(tmp_path / "a.parquet", names, **columns),
        options=DataOptions(test_fraction=0),
    )
    assert data.preprocessing.classes == tuple(names["kind"])
    assert data.train.targets.tolist() == numbers[:-1].tolist()
    assert data.preprocessing.feature_names == ("soil=clay", "soil=sand", "size")
    backwards = names | {"kind": names["kind"][::-1]}
    other = labelled(tmp_path / "b.parquet", backwards, **columns | {"kind": 29 - numbers})
    assert load(path, other).test.targets.tolist() == numbers.tolist()
    assert load(path, options=DataOptions(task="regression")).preprocessing.classes == ()
    run = bgc_async.train(path, steps=1, single=True).run_dir
    assert set(bgc_async.predict(run, path)) <= set(names["kind"])
