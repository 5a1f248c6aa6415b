"""A study's remarks speak of tests and their remedies. These put them as they concern a panel."""

from __future__ import annotations

import re
from collections.abc import Iterator

from xiscan.io.labels import tcga
from xiscan.phrases import as_option
from xiscan.study.prepared import Study

_WITHIN_DONORS = re.compile(r"(.* is constant within each (.*), so .* independent ones), and", re.S)
_DEPTH = re.compile(r"(Sequencing depth differs .*) Genes can then be hits", re.S)
_PATIENTS = re.compile(rf"(.*), {re.escape(tcga.NOT_INDEPENDENT)}", re.S)


def notes_of(study: Study) -> list[str]:
    notes = [*study.notes, *study.matrix.notes]
    return [note for note in notes if "samples are compared within each" not in note]


def warnings_of(study: Study) -> Iterator[str]:
    for message in (*study.warnings, *study.matrix.warnings):
        if found := _WITHIN_DONORS.match(message):
            if study.units is None:
                yield (
                    f"{found[1]}. The held-out figures are then too high, since genes that merely "
                    f"differ between donors will score. Give {as_option('--donor', found[2])}."
                )
        elif found := _DEPTH.match(message):
            yield (
                f"{found[1]} A panel can then tell the classes apart by depth alone, and may fail "
                "on another assay. --depth thin, on the raw counts, prevents that."
            )
        elif found := _PATIENTS.match(message):
            if not _keeps_patients_together(study):
                other = ", or give --one-per-patient" if "--one-per-patient" in message else ""
                yield (
                    f"{found[1]}, which can fall in different folds. Name the column of patients "
                    f"with --donor{other}."
                )
        elif "too few for a rank test" not in message:
            yield message


def _keeps_patients_together(study: Study) -> bool:
    barcodes = tcga.barcodes_of(study.design.sample_ids, None)
    if study.units is None or barcodes is None:
        return False
    units = study.units.codes.tolist()
    pairs = {(b.patient, unit) for b, unit in zip(barcodes, units, strict=True) if b and unit >= 0}
    return len(pairs) == len(dict(pairs))
