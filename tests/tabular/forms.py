"""The forms in which a user may give one and the same table."""

import openpyxl
import pandas as pd


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["About this file", "made on Monday"])
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        for row in [list(frame), *frame.astype(object).to_numpy().tolist()]:
            sheet.append([str(cell) if isinstance(cell, int) and cell > 10**15 else cell for cell in row])
            for cell in sheet[sheet.max_row]:
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type  # and so never a formula
    book.save(path)
    return path


def written(path, text):
    path.write_text(text, "utf-8")
    return path


FORMS = {
    "frame": lambda frame, _: frame,
    "indexed": lambda frame, _: frame.set_index(frame.columns[0]),
    "columns": lambda frame, _: frame.to_dict("list"),
    "records": lambda frame, _: frame.to_dict("records"),
    "rows": lambda frame, _: [list(frame), *frame.astype(object).to_numpy().tolist()],
    "csv": lambda frame, path: written(path, frame.to_csv(index=False)),
    "with pandas' index": lambda frame, path: written(path, frame.reset_index(drop=True).to_csv()),
    "european": lambda frame, path: written(path, "Trial, May\n\n" + frame.to_csv(index=False, sep=";", decimal=",")),
    "tabs": lambda frame, path: written(path, frame.rename(columns=str.upper).to_csv(index=False, sep="\t")),
    "workbook": lambda frame, path: workbook(path, data=frame),
}


def shuffled(rng, **columns):
    """A table whose rows and columns are in a random order."""
    frame = pd.DataFrame(columns)
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])].reset_index(drop=True)


def random_labels(rng, count):
    """Of one kind, which is itself random."""
    kinds = [
        range(1, count + 1),
        range(count),
        (10**10 + 7 * k for k in range(count)),
        (2**60 + k for k in range(count)),
        ["Shell", "NA", "Örebro", "a 10", "=1+1", "#2", *(f"site{k}" for k in range(count))][:count],
        [*range(1, count), "depot"],
    ]
    labels = list(kinds[rng.integers(len(kinds))])
    return [labels[k] for k in rng.permutation(count)]
