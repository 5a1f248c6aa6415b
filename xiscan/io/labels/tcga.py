"""TCGA barcodes: TCGA-A8-A07B is a patient, -01 a kind of sample, A its vial, then the aliquot."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.phrases import counted, some

_BARCODE = re.compile(
    r"TCGA[-._]([A-Z0-9]{2})[-._]([A-Z0-9]{4})(?:[-._](\d\d)[A-Z]?(?:[-._].*)?)?", re.IGNORECASE
)


class Barcode(NamedTuple):
    patient: str
    kind: str | None  # 01–09 tumours, 10–19 normals, 20–29 controls; 40 and above tumour models

    @property
    def is_normal(self) -> bool:
        return self.kind is not None and "10" <= self.kind < "30"


def parse(sample: str) -> Barcode | None:
    found = _BARCODE.fullmatch(sample)
    return Barcode(f"TCGA-{found[1]}-{found[2]}".upper(), found[3]) if found else None


def join_key(sample: str, match: str) -> str:
    """What two barcodes must share under this rule. Other ids stand for themselves."""
    barcode = parse(sample)
    if barcode is None:
        return sample
    if match == "tcga-patient" or barcode.kind is None:
        return barcode.patient
    return f"{barcode.patient}-{barcode.kind}"


def barcodes_of(ids: Sequence[str] | None, needed_by: str | None) -> list[Barcode | None] | None:
    """None where the samples are not TCGA's, unless an option needs them to be."""
    if ids and any(map(parse, ids[:: max(1, len(ids) // 50)])):
        return list(map(parse, ids))
    if needed_by:
        raise XiscanError(
            f"{needed_by} needs TCGA barcodes, and the sample ids are {some(ids or ())}. "
            "Choose samples with --keep COLUMN=VALUE instead."
        )
    return None


def normals(barcodes: Sequence[Barcode | None]) -> np.ndarray:
    return np.array([barcode is not None and barcode.is_normal for barcode in barcodes])


def repeats(barcodes: Sequence[Barcode | None], ids: Sequence[str], used: np.ndarray) -> np.ndarray:
    """All but each patient's first used sample: by kind, so primary tumours first, then by id."""
    rows = [(b.patient, b.kind or "", ids[i], i) for i, b in enumerate(barcodes) if b and used[i]]
    repeated, previous = np.zeros(len(ids), bool), None
    for patient, _, _, row in sorted(rows):
        repeated[row], previous = patient == previous, patient
    return repeated


NOT_INDEPENDENT = "but the test assumes independent samples."


def design_warnings(
    barcodes: Sequence[Barcode | None], label: Label, by_patient: bool
) -> list[str]:
    codes = label.codes.tolist()
    used = [(b, code) for b, code in zip(barcodes, codes, strict=True) if b and code != UNUSED]
    tumour_class = {b.patient: code for b, code in used if not b.is_normal}
    normal = [(b.patient, code) for b, code in used if b.is_normal]
    agree = [tumour_class[patient] == code for patient, code in normal if patient in tumour_class]
    warnings = []
    if normal and (by_patient or (agree and all(agree))):
        warnings.append(
            f"Label {label.name!r} is the patient's, and is also given to normal tissue "
            f"({counted(len(normal), 'sample')} of {len(used):,}). "
            "To leave those out, give --tumours-only."
        )
    several = [count for count in Counter(b.patient for b, _ in used).values() if count > 1]
    if several:
        classes_differ = len({(b.patient, code) for b, code in used}) > len(
            {b.patient for b, _ in used}
        )
        remedy = "To use one each, give --one-per-patient."
        if classes_differ:
            paired = "To compare a patient's own samples, give --paired with a column of patients."
            # It prefers tumours, and so would leave no normal tissue to compare them with.
            remedy = paired if normal and not any(agree) else f"{paired} {remedy}"
        warnings.append(
            f"{counted(len(several), 'patient')} with more than one sample ({sum(several):,} in "
            f"all), {NOT_INDEPENDENT} {remedy}"
        )
    return warnings
