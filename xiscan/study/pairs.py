"""--paired: compare samples within matched blocks, such as a patient's tumour and normal."""

from __future__ import annotations

from xiscan.design import Label
from xiscan.errors import XiscanError
from xiscan.io.labels.classes import as_label
from xiscan.phrases import counted
from xiscan.study.comparison import LabelPlan


def pair_samples(comparison: LabelPlan) -> None:
    name = comparison.options.paired
    if name is None:
        return
    blocks = as_label(name, comparison.complete_column(name, "--paired"), comparison.used)
    if len(blocks.classes) == 1:
        raise XiscanError(
            f"--paired: every sample has the same {name!r}. Give the column that tells the pairs "
            "apart, such as the patient."
        )
    pair_within(comparison, blocks)
    comparison.units = as_label(name, comparison.columns[name], comparison.used)


def pair_within(comparison: LabelPlan, blocks: Label) -> None:
    """A block of one class is dropped: with its mean taken off, it would only dilute the ranks."""
    comparison.split_strata(blocks)
    assert comparison.strata is not None
    name, alone = comparison.strata.name, comparison.alone_in(comparison.strata)
    if alone.sum() == comparison.used.sum():
        raise XiscanError(
            f"--paired: no {name} has more than one class of {comparison.label.name!r}, so there "
            "are no pairs. For several samples or cells from each donor, give --pool instead."
        )
    comparison.drop(alone, f"no sample of another class has its {name}")
    comparison.paired = True
    sizes = comparison.class_counts(comparison.strata).sum(axis=1)
    sizes = sizes[sizes > 0]
    span = f"{sizes.min():,}" + f" to {sizes.max():,}" * bool(sizes.max() > sizes.min())
    comparison.facts["paired"] = {"by": name, "blocks": len(sizes)}
    comparison.notes.append(
        f"For {comparison.label.name}, samples are compared within each {name}: "
        f"{counted(len(sizes), 'block')} of {span} samples."
    )
