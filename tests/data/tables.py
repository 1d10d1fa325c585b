"""A small table with known values, and ways to write it."""

import csv
import io

import numpy as np

from bgc_async.data import DataOptions, Doubt, load

HEADER = ["size cm", "income", "price", "city", "kind"]
CITIES = ["New York", "São Paulo", "Zürich"]


def rows(count=40):
    random = np.random.default_rng(0)
    return [
        [
            round(random.normal(0, 3), 2),
            int(random.integers(500, 2_000_000)),
            round(random.uniform(0, 5000), 2),
            CITIES[random.integers(3)],
            ["café", "tea"][random.integers(2)],
        ]
        for _ in range(count)
    ]


def text(separator=",", number=str, header=HEADER, body=None, **dialect):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n", **dialect)
    writer.writerows([header] if header else [])
    for row in body or rows():
        writer.writerow(cell if isinstance(cell, str) else number(cell) for cell in row)
    return stream.getvalue()


def with_cell(row, column, value):
    body = rows()
    body[row][column] = value
    return text(body=body)


def standardised(values, train_rows):
    train = values[train_rows]
    return (values - np.nanmean(train, axis=0)) / np.nanstd(train, axis=0)


def said(result, *phrases):
    notes = getattr(result, "notes", result)
    return any(all(phrase in note for phrase in phrases) for note in notes)


def doubted(result, *phrases):
    return said([n for n in getattr(result, "notes", result) if isinstance(n, Doubt)], *phrases)


def raw(source, test=None, **options):
    """Every row, in order and unscaled."""
    options = DataOptions(test_fraction=0, raw_features=True, **options)
    return load(source, test, options=options, user_model=True)
