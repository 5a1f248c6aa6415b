"""Seeded: clutter a clean study as real exports do, and get the clean study or a refusal."""

import random

import numpy as np
import pandas as pd
import pytest
from pyarrow import feather

from tests.io.helpers import followed, load, study
from xiscan.errors import XiscanError

N_SAMPLES = 12
SIDES = ("rows", "columns")
ID_NAMES = ["sample", "sample_id", "id", "mouse", "patient", "Tier"]
RIVAL_NAMES = ["paired_with", "replaces", "control_id"]
COUNTER_NAMES = ["", "Unnamed: 0", "index", "X", "row_nr", "No"]


def parts(table, path):
    path.mkdir()
    for at in (0, 1):
        half = len(table) // 2
        (table[half:] if at else table[:half]).to_parquet(path / f"part.{at}.parquet")


def keeps_index(table):
    return not isinstance(table.index, pd.RangeIndex)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=keeps_index(table)),
    "write.table": lambda table, path: table.to_csv(
        path, sep="\t", index=keeps_index(table), index_label=False
    ),
    "xlsx": lambda table, path: table.to_excel(path, index=keeps_index(table), engine="openpyxl"),
    "parquet": lambda table, path: table.to_parquet(path),
    "parquet parts": parts,
    "feather": feather.write_feather,
    "frame": None,
}


def with_row_numbers(table, pick):
    table = table.reset_index(drop=True)
    count, kind = len(table), pick.choice(["none", "counter", "stale", "column", "both"])
    if kind in ("column", "both"):
        name = pick.choice(COUNTER_NAMES[1:] if kind == "both" else COUNTER_NAMES)
        table.insert(0, name, np.arange(count) + pick.randint(0, 1))
    if kind in ("counter", "both"):
        table.index = pd.Index(list(range(1, count + 1)))
    if kind == "stale":
        table.index = pick.sample(range(count + pick.choice([0, 1, 9])), count)
    return table


def cluttered(pick):
    """The matrix and the labels, and what each sample's values and class must be."""
    frame, group = study(pick.randrange(100), N_SAMPLES, 5)
    frame = frame.round(4)
    ids = pick.choice([frame.index, range(N_SAMPLES), range(1, 13), range(4, 16)])
    ids = pick.sample(list(ids), N_SAMPLES) if pick.random() < 0.5 else list(ids)
    name = pick.choice(ID_NAMES)
    labels = pd.DataFrame({name: ids, "group": list(group)})
    if pick.random() < 0.3:
        labels.insert(pick.randint(0, 2), pick.choice(RIVAL_NAMES), pick.sample(ids, N_SAMPLES))
    if pick.random() < 0.3:
        labels.insert(pick.randint(0, 2), "copy_id", ids)
    if pick.random() < 0.3:
        labels["batch"] = [pick.randint(1, 3) for _ in ids]
    rows = [*range(N_SAMPLES), *pick.choices(range(N_SAMPLES), k=pick.choice([0, 0, 2, 20]))]
    labels = labels.iloc[pick.sample(rows, len(rows))]
    in_rows = pick.random() < 0.5
    if in_rows:
        matrix = frame.set_axis(list(map(str, ids))).T.rename_axis("gene").reset_index()
    else:
        matrix = frame.set_axis(ids).rename_axis(pick.choice([name, "sample"])).reset_index()
        if isinstance(ids[0], str) and pick.random() < 0.3:
            matrix.insert(pick.randint(0, 1), "matched_with", pick.sample(ids, N_SAMPLES))
    matrix, labels = with_row_numbers(matrix, pick), with_row_numbers(labels, pick)
    return matrix, labels, in_rows, frame, group


def is_clean(found, frame, group):
    same = found.genes == list(frame) and found.classes == list(group)
    return same and np.array_equal(found.values, frame.to_numpy())


def advised(message):
    """The options in a message, each as keywords that follow it."""
    yield from ({"sample_column": name} for name in followed(message, "sample-column"))
    yield from ({"genes_in": side} for side in followed(message, "genes-in") if side in SIDES)


def can_be_settled(matrix, labels, options, message, is_right):
    for advice in advised(message):
        if advice.keys() <= options.keys():
            continue
        try:
            if is_right(load(matrix, labels, "group", **options, **advice)):
                return True
        except XiscanError as error:
            if can_be_settled(matrix, labels, options | advice, str(error), is_right):
                return True
    return False


@pytest.mark.parametrize("form", WRITERS)
def test_clutter_gives_the_clean_study_or_a_refusal_that_settles_it(tmp_path, form):
    rounds, read = 15 if form == "xlsx" else 40, 0
    for seed in range(rounds):
        matrix, labels, in_rows, frame, group = cluttered(random.Random(f"{form} {seed}"))
        options = {"genes_in": "rows"} if form == "frame" and in_rows else {}
        if WRITERS[form]:
            paths = [tmp_path / f"{name}{seed}{'.xlsx' * (form == 'xlsx')}" for name in "ml"]
            for table, path in zip((matrix, labels), paths, strict=True):
                WRITERS[form](table, path)
            matrix, labels = paths

        def is_right(found, frame=frame, group=group):
            return is_clean(found, frame, group)

        try:
            found = load(matrix, labels, "group", **options)
        except XiscanError as error:
            assert can_be_settled(matrix, labels, options, str(error), is_right), (seed, error)
        else:
            assert is_right(found), (seed, found.notes, found.genes)
            assert "12 of 12 samples matched" in found.notes, (seed, found.notes)
            read += 1
    assert read > rounds / 2
