"""Logs as people save them."""

import contextlib
import csv
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import raidjax as rx
from raidjax.field.log import read_log
from raidjax.text import decode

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


def tolls(rows=29):
    """A log in which toll = 9 - 0.02·cars, so that the toll for 150 cars is 6."""
    cars = 100 + 9 * (np.arange(rows) * 7 % rows)
    return pd.DataFrame({"day": np.arange(1, rows + 1), "toll": (9 - 0.02 * cars).round(2), "cars": cars, "rain": 1})


def toll_for_150(*log, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = rx.fit(*log, degree=1, target=150, **options)
    return fitted, " ".join(str(each.message) for each in caught)


TOLLS = tolls()
TEXT = TOLLS.to_csv(index=False, lineterminator="\n")
DATED = TOLLS.set_index(pd.date_range("2026-03-01", periods=len(TOLLS), tz="Europe/Oslo"))


@pytest.mark.parametrize(
    ("prices", "responses"),
    [
        (DATED.toll, DATED.cars[::-1]),
        (DATED[["toll"]][3:], DATED[["cars"]][::-1][2:]),
        (xr.DataArray(TOLLS.toll), xr.DataArray(TOLLS.cars[::-1])),
        (DATED.toll, TOLLS.cars),
        (np.ma.masked_equal(np.append(TOLLS.toll, -999), -999), np.append(TOLLS.cars, 120)),
        (TOLLS.set_index(["rain", "day"]).toll, TOLLS.set_index(["rain", "day"]).cars[::-1]),
    ],
    ids=range(6),
)
def test_labels_and_masks_are_honoured_and_can_be_saved(tmp_path, prices, responses):
    fitted, _ = toll_for_150(prices, responses)
    rx.save_result(fitted, tmp_path / "fit.nc")
    assert xr.load_dataset(tmp_path / "fit.nc").incentive.item() == pytest.approx(6)


def test_labels_that_can_not_be_matched_are_refused():
    with pytest.raises(rx.InputError, match="different labels"):
        rx.fit(DATED.toll, DATED.cars.shift(99, "D"))


@pytest.mark.parametrize(
    ("text", "row", "reason"),
    [(TEXT + "30,2.00,3", "31", "cut short"), (TEXT.replace("\n", "\n,EUR,m3/h,\n", 1), "2", "a note")],
    ids=["cut short", "units"],
)
def test_a_row_that_is_no_observation_is_left_out_and_listed(tmp_path, text, row, reason):
    (tmp_path / "log.csv").write_text(text)
    fitted, _ = toll_for_150(tmp_path / "log.csv", "toll", "cars")
    assert fitted.incentive.item() == pytest.approx(6)
    assert reason in fitted.left_out_for.sel(left_out_row=row).item()


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("extra", [["sum"], ["std"], ["sum", "sum", "std"], []])
def test_rows_that_sway_the_fit_are_named_though_they_hide_each_other(noise, extra):
    log = TOLLS.assign(toll=TOLLS.toll + noise * np.random.default_rng(0).normal(size=len(TOLLS)))
    fitted, warned = toll_for_150(pd.concat([log, *(log.agg([how]) for how in extra)]), "toll", "cars")
    assert fitted.row[fitted.sways].values.tolist() == extra
    assert ("swayed by row" in warned) == bool(extra)


def merged_rounds():
    book = openpyxl.Workbook()
    book.active.append(["day", "toll", "cars"])
    for i, row in enumerate(TOLLS.itertuples()):
        for trial in range(2):
            book.active.append([row.day, row.toll, row.cars + 1e-6 * trial])
        for column in "AB":
            book.active.merge_cells(f"{column}{2 * i + 2}:{column}{2 * i + 3}")
    return book


def test_cells_that_are_merged_down_a_column_count_for_each_row(tmp_path):
    merged_rounds().save(tmp_path / "log.xlsx")
    fitted, _ = toll_for_150(tmp_path / "log.xlsx", "toll", "cars", rounds="day")
    assert (fitted.incentive.item(), fitted.informative) == (pytest.approx(6), len(TOLLS))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN + "\nsite,opened,closed,owner,note\n1,2,3,4,5\n", "row 6 seems to begin a second table"),
        (CLEAN.replace("day,", ""), "first column has no name"),
        (workbook([["price", "load"], [1, "=2*A2"]]), "row 2, column load is a formula with no stored value"),
    ],
    ids=range(3),
)
def test_the_true_cause_is_named(tmp_path, data, message):
    with pytest.raises(rx.InputError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize("form", ["frame", "file"])
@pytest.mark.parametrize("covered", [slice(13, 20), slice(20), slice(20, 27), slice(40)], ids=str)
def test_a_subtotal_under_any_name_is_left_out_and_named(tmp_path, form, covered):
    log = tolls(40)[["day", "toll", "cars"]]
    week = log[covered].agg(["sum"]).round(2).assign(day="week")
    log = pd.concat([log[:20], week, log[20:]]).set_axis(range(2, 43))
    log.to_csv(tmp_path / "log.csv", index=False)
    fitted, warned = toll_for_150(log if form == "frame" else tmp_path / "log.csv", "toll", "cars")
    assert fitted.incentive.item() == pytest.approx(6)
    assert warned.endswith("a sum of other rows were left out: row 22")


def test_a_row_that_only_has_a_word_for_a_day_is_kept():
    log = tolls(40).astype({"day": object})
    log.loc[log.cars.idxmax(), "day"] = "holiday"
    assert toll_for_150(log, "toll", "cars")[0].informative == 40


def test_valid_utf8_is_never_taken_for_another_encoding():
    rng = np.random.default_rng(0)
    for _ in range(300):
        text = "".join(rng.choice(["lower = −1\n", "é", "–", "€", "Ã", "名", " ", "x"], rng.integers(1, 12)))
        assert decode(text.encode(), "a spec") == text
