"""GCT matrices and CLS labels."""

import numpy as np
import pytest

from tests.io.helpers import ON_DISK, load, refusal, write


def gct(path, version, rows):
    sizes = f"{len(rows)}\t4" + ("\t1\t0" if version == "1.3" else "")
    lines = [f"G{at}\tat -400 bp\t" + "\t".join(row.split()) for at, row in enumerate(rows)]
    header = [f"#{version}", sizes, "Name\tDescription\ta\tb\tc\td"]
    return write(path / "m.gct", "\n".join([*header, *lines, ""]))


@pytest.mark.parametrize("workspace", [None, ON_DISK])
@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("mark", ["-666", "-666.0", "-666.0000", '"-666"'])
def test_minus_666_is_missing(tmp_path, version, mark, workspace):
    path = gct(tmp_path, version, ["1 2 3 4", f"-2.5 {mark} 666 -66.6"])
    found = load(path, list("xxyy"), workspace=workspace)
    np.testing.assert_array_equal(found.values.T, [[1, 2, 3, 4], [-2.5, np.nan, 666, -66.6]])
    assert "-666 is read as a missing value" in found.notes


def test_minus_666_is_a_number_on_an_old_array(tmp_path):
    found = load(gct(tmp_path, "1.2", ["-666 20 -15 4", "-712 5 900 -330"]), list("xxyy"))
    assert found.values[0, 0] == -666 and "-666 is read as a number" in found.notes


def test_minus_666_is_a_number_in_other_tables(tmp_path):
    path = write(tmp_path / "m.tsv", "gene\ta\tb\nG1\t-666\t2\nG2\t1\t2\n")
    assert load(path, {"a": "x", "b": "y"}).values[0, 0] == -666


@pytest.mark.parametrize(
    ("names", "line", "classes", "is_warned"),
    [
        ("MUT WT", "WT WT MUT", "WT WT MUT", False),
        ("MUT WT", "wt wt mut", "wt wt mut", True),
        ("MUT WT", "WT WT mutant", "WT WT mutant", True),
        ("Tumor Normal", "N N T", "N N T", True),
        ("mutant wild_type", "wt wt mut", "wt wt mut", True),
        ("KRAS_MUT KRAS_WT", "WT WT MUT", "WT WT MUT", True),
        ("WT MUT", "wt wt mut", "WT WT MUT", False),
        ("Tumor Normal", "T T N", "Tumor Tumor Normal", False),
        ("MUT WT", "1 1 2", "MUT MUT WT", False),
        ("MUT WT", "2 2 1", "MUT MUT WT", True),
        ("MUT WT", "control control case", "MUT MUT WT", True),
    ],
)
def test_cls_names_are_never_swapped_in_silence(tmp_path, names, line, classes, is_warned):
    found = load(np.eye(3), write(tmp_path / "l.cls", f"3 2 1\n# {names}\n{line}\n"))
    assert found.classes == classes.split()
    assert bool(found.warnings) == is_warned


@pytest.mark.parametrize("name", ["l.cls", "l.txt"])
@pytest.mark.parametrize("counts", ["3 2 0", "3\t2\t2\t", "3 2 17", "3 2"])
def test_the_third_number_of_a_cls_file_does_not_matter(tmp_path, counts, name):
    assert load(np.eye(3), write(tmp_path / name, f"{counts}\n#T N\nT N T")).classes == list("TNT")


def test_a_cls_file_without_its_counts(tmp_path):
    path = write(tmp_path / "l.cls", "# T N\nT N T\n")
    assert "such as '48 2 1'" in refusal(np.eye(3), path)
    assert load(np.eye(3), write(path, "3 2 1\n" + path.read_text())).classes == list("TNT")
