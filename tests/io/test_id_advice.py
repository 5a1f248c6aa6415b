"""Follow the advice of each refusal and warning about ids, labels and tables, on its own input."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest

from tests.io.advice import advised
from tests.io.helpers import write
from xiscan.errors import XiscanError
from xiscan.io.workspace import Workspace
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions


@dataclass
class Case:
    """Text is written to a file. The message holds `cause`, and every remedy must remove it."""

    cause: str
    matrix: object
    labels: object = None
    options: dict = field(default_factory=dict)
    label: str | None = "group"
    named: dict = field(default_factory=dict)  # values for options that the message only names
    by_hand: tuple = ()  # the words of a remedy, and the fields of the case that it changes
    wrong: tuple = ()  # alternatives, for another reading, that cannot suit this input


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def wide(ids, *more):
    return lines(f"gene,{','.join(ids)}", "G1," + ",".join(map(str, range(len(ids)))), *more)


def labels_for(ids, classes="ab", name="sample"):
    return lines(f"{name},group", *(f"{i},{classes[n % len(classes)]}" for n, i in enumerate(ids)))


def long(header, row, samples=6, genes=3):
    pairs = [(s, g) for s in range(samples) for g in range(genes)]
    return lines(
        header,
        *(row.format(s=s, g=g, h=g // 2, o=g % 2, c="ab"[s % 2], v=s + g / 4) for s, g in pairs),
    )


IDS = [f"s{i}" for i in range(6)]
MATRIX, LABELS = wide(IDS), labels_for(IDS)
NUMBERS = list("123456")
BY_SAMPLE = lines("sample,G1", *(f"s{i},{i}" for i in range(6)))
TUMOURS = [f"TCGA-ZZ-000{i}-01A" for i in range(6)]
PATIENTS = [barcode[:12] for barcode in TUMOURS]
NORMALS = [f"{patient}-11A" for patient in PATIENTS]
BARCODES = [f"ACGTACGT{a}{b}" for a in "AC" for b in "ACG"]
MANY = [f"s{i}" for i in range(12)]
FRAME = pd.DataFrame({"G1": np.arange(6.0)}, index=[1, 2, 3, 4, 5, 6])
GCT = "#1.2\n1\t6\nName\tDescription\t" + "\t".join(IDS) + "\nG1\tna\t1\t2\t3\t4\t5\t6\n"
CLINICAL = lines(
    "case_submitter_id,group,diagnosis_is_primary_disease",
    *(f"s{i},{'ab'[i % 2]},true" for i in range(6)),
    "s0,a,false",
)


OLINK_LONG = long(
    ",SampleID,Index,OlinkID,UniProt,Assay,LOD,NPX", "{s}{g},s{s},{s},OID{g},P{g},A{g},0.{g},{v}"
)


def olink(panels):
    """Four assays and a plate for each panel."""
    head = {
        "Panel": "{0},{0},{0},{0},{0}",
        "Assay": "IL{0},TNF{0},CCL{0},CD{0},Plate ID",
        "Uniprot ID": "P{0},Q{0},R{0},S{0},",
        "OlinkID": "OID1{0},OID2{0},OID3{0},OID4{0},",
    }
    rows = {**head, **{f"s{i}": f"{i}.5,1,2,3,p1" for i in range(6)}, "LOD": "0.1,0.2,0.1,0.2,"}
    body = (",".join([name, *map(row.format, panels)]) for name, row in rows.items())
    return lines(
        "study,v1" + "," * (5 * len(panels) - 1), "NPX data" + "," * 5 * len(panels), *body
    )


def about(**columns):
    return pd.DataFrame({**columns, "group": list("aaabbb")}, index=FRAME.index)


def with_row_numbers(name, ids):
    return lines(f",{name},group", *(f"{n},{i},{'ab'[n % 2]}" for n, i in enumerate(ids, 1)))


def case(cause, matrix=MATRIX, labels=LABELS, **rest):
    return Case(cause, matrix, labels, **rest)


CASES = {
    "rival columns": case(
        "could each be the sample ids", wide(NUMBERS), with_row_numbers("Tier", "415263")
    ),
    "row numbers alone": case(
        "may only count the rows", wide(NUMBERS), labels_for(NUMBERS, name="")
    ),
    "only row numbers match": case(
        "Only the sample names", wide(NUMBERS), with_row_numbers("mouse", "uvwxyz")
    ),
    "two frames, ids fit": case(
        "could each be the sample ids", FRAME, about(mouse=[4, 1, 5, 2, 6, 3])
    ),
    "two frames, ids nearly fit": case(
        "joined by the row numbers", FRAME, about(mouse=[4, 1, 5, 2, 6, 9])
    ),
    "two frames, row numbers in another order": case(
        "in another order",
        FRAME.reset_index(drop=True),
        about(mouse=[3, 0, 4, 1, 5, 2]).reset_index(drop=True),
    ),
    "numbers as ids": case(
        "taken for the sample ids",
        lines("Tier,G1", *(f"{i}0,{i}.5" for i in NUMBERS)),
        labels_for([f"{i}0" for i in NUMBERS], name="Tier"),
    ),
    "patients": case("no sample ids in common", wide(TUMOURS), labels_for(PATIENTS)),
    "aliquots": case(
        "no sample ids in common", wide([f"{b}-11R" for b in TUMOURS]), labels_for(TUMOURS)
    ),
    "some aliquots": case(
        "belong to",
        wide([f"{b}-11R" for b in TUMOURS]),
        lines(
            "sample,rna,group",
            *(f"{b},{b + '-11R' if n < 4 else ''},{'ab'[n % 2]}" for n, b in enumerate(TUMOURS)),
        ),
    ),
    "leading zeros": case(
        "no sample ids in common",
        wide([f"00{i}7" for i in NUMBERS]),
        labels_for([f"{i}7" for i in NUMBERS]),
        by_hand=("restore them", {"labels": labels_for([f"00{i}7" for i in NUMBERS])}),
    ),
    "case of ids": case(
        "no sample ids in common",
        labels=LABELS.upper().replace("GROUP", "group"),
        by_hand=("spell them alike", {"labels": LABELS}),
    ),
    "index of a series": case(
        "no sample ids in common",
        FRAME,
        pd.Series(list("ababab"), list("uvwxyz"), name="group"),
        by_hand=("labels.to_numpy()", {"labels": np.array(list("ababab"))}),
    ),
    "suffix of barcodes": case(
        "no sample ids in common",
        wide([f"{barcode}-1" for barcode in BARCODES]),
        labels_for(BARCODES),
        by_hand=("spell them alike", {"matrix": wide(BARCODES)}),
    ),
    "two levels of index": case(
        "no sample ids in common",
        FRAME.set_axis(pd.MultiIndex.from_product([["x"], IDS], names=["site", "sample"])),
        by_hand=("keep only the id", {"matrix": FRAME.set_axis(IDS)}),
    ),
    "ids on both sides": case(
        "both in its header and in its rows",
        lines(f"x,{','.join(IDS)}", *(f"{name},1,2,3,4,5,6" for name in IDS)),
    ),
    "a label twice": case(
        "columns called 'group'",
        labels=lines("sample,group,group", *(f"s{i},{'ab'[i % 2]},x" for i in range(6))),
        by_hand=("Rename one", {"labels": LABELS}),
    ),
    "files swapped": case(
        "no column of numbers",
        LABELS,
        None,
        by_hand=("matrix first", {"matrix": MATRIX, "labels": LABELS}),
    ),
    "array without labels": case(
        "holds no labels", np.eye(6), None, by_hand=("--labels", {"labels": list("ababab")})
    ),
    "dict of columns": case(
        "must map each sample id",
        FRAME,
        {"group": list("aaabbb")},
        by_hand=("as a DataFrame", {"labels": about()}),
    ),
    "one class left": case(
        "has a single class",
        options={"drop_class": "b"},
        by_hand=("keep more samples", {"options": {}}),
    ),
    "samples of one patient that disagree": case(
        "one sample under this --match",
        wide([*TUMOURS, *NORMALS]),
        labels_for([*TUMOURS, *NORMALS], "aaaaaabbbbbb"),
        options={"match": "tcga-patient"},
        by_hand=("a finer --match", {"options": {"match": "tcga-sample"}}),
    ),
    "decimals as gene ids": case(
        "no column of gene ids",
        lines(f"mz,{','.join(IDS)}", "101.5,1,2,3,4,5,6"),
        named={"gene_column": "mz"},
    ),
    "labels without a header": case(
        "there is no header",
        labels=LABELS.partition("\n")[2],
        label="a",
        by_hand=("Add a first line", {"labels": LABELS, "label": "group"}),
    ),
    "matrix without a header": case(
        "there is no header",
        BY_SAMPLE.partition("\n")[2].replace("s0,0", "s0,x"),
        by_hand=("Add a first line", {"matrix": BY_SAMPLE}),
    ),
    "array and ids": case(
        "has no sample ids", np.eye(6), by_hand=("a plain sequence", {"labels": list("ababab")})
    ),
    "array on its side": case(
        "to go by position", np.eye(4, 6), list("ababab"), named={"genes_in": "rows"}
    ),
    "either way round": case(
        "nothing says whether", lines("x,u,v,w", "p,1,2,3", "q,4,5,6", "r,7,8,9"), list("aba")
    ),
    "fixed orientation": case(
        "always has its genes",
        GCT,
        options={"genes_in": "columns"},
        by_hand=("Leave out --genes-in", {"options": {}}),
    ),
    "labels elsewhere": case(
        "has no column 'group'", BY_SAMPLE, None, by_hand=("give --labels", {"labels": LABELS})
    ),
    "which label": case(
        "Name the label",
        labels=lines("sample,group,sex", *(f"s{i},{'ab'[i % 2]},f" for i in range(6))),
        label=None,
        by_hand=("--label", {"label": "group"}),
    ),
    "label as strata": case(
        "both the label and",
        labels=lines("sample,group,site", *(f"s{i},{'ab'[i % 2]},{i // 4}" for i in range(6))),
        options={"strata": "group"},
        named={"strata": "site"},
    ),
    "repeated ids": case(
        "duplicate sample ids",
        lines("sample,tube,group,G1", *(f"s{i // 2},t{i},{'ab'[i % 2]},{i}" for i in range(6))),
        None,
        options={"sample_column": "sample", "genes_in": "columns"},
        named={"sample_column": "tube"},
    ),
    "rows that disagree": case(
        "differ in 'group'",
        labels=lines(
            "sample,visit,group",
            *(f"s{i},{v},{'ab'[(i + v) % 2]}" for i in range(6) for v in (1, 2)),
        ),
    ),
    "other diagnoses": case("other than the primary", labels=CLINICAL),
    "NA as a class": case(
        "read as a missing value",
        labels=labels_for(IDS, ["EU", "NA", "AS"]),
        by_hand=("rename it", {"labels": labels_for(IDS, ["EU", "NAm", "AS"])}),
    ),
    "case of classes": case("differ only in case", labels=labels_for(IDS, "abA")),
    "one class twice": case(
        "look alike",
        labels=labels_for(IDS, ["1", "1.0", "2"]),
        by_hand=("spell them alike", {"labels": labels_for(IDS, "112")}),
    ),
    "placeholders": case(
        "may stand for a missing", wide(MANY), labels_for(MANY, ["a", "b", "Unknown", "-999"])
    ),
    "a measurement": case(
        "looks continuous", wide(MANY), labels_for(MANY, [f"{i}.5" for i in range(12)])
    ),
    "an id as label": case("looks like an id", labels=labels_for(IDS, "uvwxyz")),
    "normal tissue": case(
        "also given to normal",
        wide([*TUMOURS[:4], *NORMALS[4:]]),
        labels_for(PATIENTS),
        options={"match": "tcga-patient"},
    ),
    "a patient twice": case(
        "more than one sample",
        wide([*TUMOURS, f"{PATIENTS[0]}-06A"]),
        labels_for(PATIENTS),
        options={"match": "tcga-patient"},
    ),
    "tumour and normal": case(
        "more than one sample",
        wide([*TUMOURS, *NORMALS]),
        lines("sample,case,group", *(f"{b},{b[:12]},{b[13]}" for b in [*TUMOURS, *NORMALS])),
        named={"paired": "case"},
    ),
    "no barcodes": case(
        "needs TCGA barcodes",
        labels=lines(
            "sample,tissue,group", *(f"s{i},{'tttttn'[i]},{'ab'[i % 2]}" for i in range(6))
        ),
        options={"tumours_only": True},
        by_hand=("--keep COLUMN=VALUE", {"options": {"keep": "tissue=t"}}),
    ),
    "clinical numbers": case(
        "may describe samples", lines("sample,age,G1", *(f"s{i},4{i},{i}.5" for i in range(6)))
    ),
    "a stray word": case(
        "is not a number", lines("sample,G1,note", *(f"s{i},{i},{i or 'x'}" for i in range(6)))
    ),
    "several header rows": case(
        "is not a number",
        lines("panel,P,Q", "assay,G1,G2", *(f"s{i},{i},1" for i in range(6))),
        by_hand=(
            "keep only the one",
            {"matrix": lines("assay,G1,G2", *(f"s{i},{i},1" for i in range(6)))},
        ),
    ),
    "Olink, one panel": case(
        "Olink's wide layout", olink("A"), by_hand=("read_NPX", {"matrix": OLINK_LONG})
    ),
    "Olink, two panels": case(
        "Olink's wide layout", olink("AB"), by_hand=("read_NPX", {"matrix": OLINK_LONG})
    ),
    "genes under their kinds": case(
        "several rows of header",
        lines("kind,P,P,P", "sample,G1,G2,G3", *(f"s{i},{i},1,2" for i in range(6))),
        by_hand=("keep only the one", {"matrix": BY_SAMPLE}),
    ),
    "a column without a name": case(
        "has values but no name",
        lines("sample,G1,,G3", *(f"s{i},1,{i}.5,2" for i in range(6))),
        by_hand=("Name it", {"matrix": BY_SAMPLE}),
    ),
    "text for numbers": case(
        "stored as text",
        FRAME.assign(G2=list("123123")),
        list("ababab"),
        by_hand=("make it numeric", {"matrix": FRAME.assign(G2=[1, 2, 3] * 2)}),
    ),
    "sparse frame": case(
        "fill value is NaN",
        FRAME.astype(pd.SparseDtype(float)),
        list("ababab"),
        by_hand=("fillna(0)", {"matrix": FRAME.astype(pd.SparseDtype(float)).fillna(0)}),
    ),
    "two measures": case(
        "could each be what is scanned", wide([f"{m} {i}" for m in ("iBAQ", "TPM") for i in IDS])
    ),
    "an unknown measure": case("match without", wide([f"tumour_{i}" for i in IDS])),
    "numbers as gene ids": case(
        "were taken for gene ids",
        MATRIX.replace("gene,", "n0,").replace("G1,", "7157,"),
        named={"gene_column": "n0"},
    ),
    "genes without ids": case(
        "without an id",
        lines(f"symbol,probe,{','.join(IDS)}", "A,p1,1,2,3,4,5,6", ",p2,1,2,3,4,5,6"),
        named={"gene_column": "probe"},
    ),
    "read counters": case(
        "read counters", wide(IDS, "__no_feature,9,9,9,9,9,9", "total,9,9,9,9,9,9")
    ),
    "decoys by id": case(
        "as decoys",
        wide(IDS, "REV__P1,1,2,3,4,5,6", "CON__P2,1,2,3,4,5,6", "contam_sp|P3|A,1,2,3,4,5,6"),
    ),
    "decoys by column": case(
        "as decoys",
        lines(
            f"Gene names,{','.join(IDS)},Reverse,Only identified by site",
            "A,1,2,3,4,5,6,,",
            "B,1,2,3,4,5,6,+,",
            "C,1,2,3,4,5,6,,+",
        ),
    ),
    "zeros among intensities": case("has zeros among", wide([f"LFQ intensity {i}" for i in IDS])),
    "a code for missing": case("far from all others", wide(IDS, "G2,1,-999,3,4,5,6")),
    "long, unknown genes": case(
        "looks like a long table", long("sample,assay,group,value", "s{s},A{g},{c},{v}"), None
    ),
    "long, no known name": case(
        "looks like a long table", long("what,who,group,y", "A{g},s{s},{c},{v}"), None
    ),
    "long, joined": case("looks like a long table", long("what,who,y", "A{g},s{s},{v}")),
    "long, or a few genes": case(
        "looks like a long table",
        long("who,when,group,G1,G2", "s{s},t{g},{c},{v},1"),
        None,
        wrong=({"sample_column": "who", "gene_column": "when"},),
    ),
    "long, two values": case(
        "could each be the values", long("sample,gene,count,tpm", "s{s},G{g},{s},{v}")
    ),
    "long, finer genes": case(
        "repeated with different",
        long("Run,Protein.Group,Precursor.Id,Quantity", "s{s},P{h},p{g},{v}", genes=4),
    ),
    "long, finer samples": case(
        "repeated with different",
        long("sample,tube,gene,group,value", "s{s},t{s}{h},G{o},{c},{v}", genes=4),
        None,
        options={"sample_column": "sample", "gene_column": "gene"},
    ),
    "long, empty genes": case(
        "'gene' is empty",
        long("sample,gene,tag,group,value", "s{s},,G{g},{c},{v}"),
        None,
        named={"gene_column": "tag"},
    ),
    "long, empty samples": case(
        "'sample' is empty",
        long("sample,gene,tag,group,value", ",G{g},s{s},{c},{v}"),
        None,
        named={"sample_column": "tag"},
    ),
    "long, two labels": case(
        "has both",
        long("sample,tube,gene,group,value", "s,t{s},G{g},{c},{v}")
        + "z,z,G0,a,1\nz,z,G1,a,1\nz,z,G2,a,1\n",
        None,
        options={"sample_column": "sample", "gene_column": "gene"},
        named={"sample_column": "tube"},
    ),
    "long, absent pairs": case(
        "are absent",
        long("sample,gene,value", "s{s},G{g},{v}").replace("s0,G0,0.0\n", ""),
        by_hand=("give them rows", {"matrix": long("sample,gene,value", "s{s},G{g},{v}")}),
    ),
}


def remarks(folder, matrix, labels, label, options):
    """The refusal, or the warnings; and whether it was refused."""
    given = [
        write(folder / f"{name}.txt", source) if isinstance(source, str) else source
        for name, source in (("matrix", matrix), ("labels", labels))
    ]
    try:
        with open_study(*given, label, StudyOptions(**options), 0, Workspace()) as study:
            study.matrix.prepare(0, len(study.matrix.gene_ids))
            return [*study.warnings, *study.matrix.warnings], False
    except XiscanError as error:
        return [str(error)], True


@pytest.mark.parametrize("name", CASES)
def test_the_advice_works(tmp_path, name):
    case = CASES[name]
    start = {key: getattr(case, key) for key in ("matrix", "labels", "label", "options")}
    messages, _ = remarks(tmp_path, **start)
    message = next((m for m in messages if case.cause in m), None)
    assert message, messages
    ways = [way for way in advised(message) if way not in case.wrong]
    if case.named:
        assert all(f"--{option.replace('_', '-')}" in message for option in case.named)
        ways.append(case.named)
    changes = [{"options": case.options | way} for way in ways]
    if case.by_hand:
        assert case.by_hand[0] in message
        changes = [case.by_hand[1]]
    assert changes, message
    for change in changes:
        messages, refused = remarks(tmp_path, **start | change)
        assert not refused and not any(case.cause in m for m in messages), (change, messages)
