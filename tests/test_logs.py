"""Logs as people save them."""

import contextlib
import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import raidjax as rx
from raidjax.field.log import read_log

CLEAN = "day,price,load,note\n1,1234.5,-0.25,café\n2,7,3e-2,\n3,0.125,12,x\n"
VALUES = [[1234.5, 7, 0.125], [-0.25, 0.03, 12]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, data, **options):
    (tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_log(tmp_path / "log", "price", "load", **options)


def values(log):
    return [log.incentives.ravel(), log.actions.ravel()]


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SHEET = [["Tariff trial"], [], [None, " Price", "LOAD"], [None, 1234.5, -0.25], [None, "7", 0.03], [None, "0,1250", 12]]


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n,,,\n", ",\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " , ", "|")),
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234"),
        "sep=;\n" + EUROPEAN.replace("1234", "1\u202f234").replace("-0", "−0"),
        CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "(0.25)"),
        'The "price" log, 2024; load in MW\n\n' + CLEAN.replace("price,load", " PRICE ,Load"),
        CLEAN.replace("café", '"two\nlines, and a comma"') + "Total,1241.625,11.78,\nSource: the meter room\n",
        CLEAN.replace("2,7", "day,price,load,note\n# a comment, 1, 2\n2,7"),
        workbook([["About"]], SHEET),
    ],
    ids=lambda _: "",
)
def test_every_form_gives_the_clean_files_numbers(tmp_path, data):
    assert_array_equal(values(read(tmp_path, data)), VALUES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace(",7,", ",seven,"), "row 3, column price: 'seven'"),
        (CLEAN.replace(",7,", ",1_0,"), "row 3, column price"),
        (CLEAN.replace("3e-2", "inf"), "row 3, column load"),
        (CLEAN.replace("3e-2", "3%"), "row 3, column load"),
        (CLEAN.replace(".", ","), "row 2 has more cells"),
        (CLEAN.replace("café", '"café'), "row 2.*quot"),
        (EUROPEAN.replace(";7;", ";7.5;"), "row 3, column price has a decimal point.*row 2"),
        ("price;load\n1,234;5\n", "row 2, column price.*--decimal"),
        ("price;load\n1.234;5\n", "row 2, column price.*--decimal"),
        (CLEAN.replace("price", "prices"), "did you mean prices"),
        (CLEAN.replace("note", "load"), "2 columns called load"),
        ("", "no column price"),
        (b"\x89PNG\0\0\x81", "not a text file"),
        (workbook(SHEET)[:300], "workbook"),
        (workbook(SHEET, SHEET), "keep one"),
        (workbook([["price", "load"], [1, True]]), "row 2, column load"),
    ],
    ids=lambda _: "",
)
def test_what_is_in_doubt_is_named(tmp_path, data, message):
    with pytest.raises(rx.InputError, match=message):
        read(tmp_path, data)


def test_missing_values_and_a_stated_decimal_mark(tmp_path):
    log = read(tmp_path, "price;load\n1,234;NA\n;5\n2\n", decimal=",")
    assert_array_equal(values(log), [[1.234, np.nan, 2], [np.nan, 5, np.nan]])
    frame = pd.DataFrame({" Price": pd.array([1, None], "Int64"), "load": ["2,5", None]})
    assert_array_equal(values(read_log(frame, ["price"], ["load"])), [[1, np.nan], [2.5, np.nan]])


@pytest.mark.parametrize("seed", range(4))
def test_random_tables_come_back_exactly_and_random_damage_is_a_clear_error(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        numbers, mark = rng.normal(size=(2, 6)) * 10.0 ** rng.integers(-20, 20, (2, 6)), rng.choice([".", ","])
        notes = ["".join(rng.choice(list('a;,"\t é'), 2)) for _ in range(6)]
        rows = [["price", "load", "note"], *zip(*np.char.replace(numbers.astype(str), ".", mark), notes, strict=True)]
        order, file = rng.permutation(3), io.StringIO()
        csv.writer(file, delimiter=rng.choice(list(",;\t"))).writerows([row[i] for i in order] for row in rows)
        data = bytearray(file.getvalue().encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"])))
        assert_array_equal(values(read(tmp_path, data)), numbers)
        for place in rng.integers(0, len(data), 3):
            data[place] = rng.choice([rng.integers(256), *b'",;\n'])
        with contextlib.suppress(rx.InputError):
            assert not np.isinf(values(read(tmp_path, data))).any()
