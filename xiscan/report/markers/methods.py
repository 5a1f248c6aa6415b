"""A paragraph for a manuscript that says how the markers were found."""

from __future__ import annotations

import pandas as pd

from xiscan.report import methods as of_scans
from xiscan.report.design_methods import design_sentences
from xiscan.report.run import Run
from xiscan.scoring.significance import named_test

_FOLD_CHANGES = {
    "linear": "ratios of mean values",
    "log1p": "ratios of mean values after undoing their logarithm, taken to be ln(1 + x)",
    "log2": "differences of mean values, taken to be logarithms to base 2",
    "log10": "differences of mean values, taken to be logarithms to base 10 and converted",
}


def marker_methods(run: Run, table: pd.DataFrame) -> str:
    settings, groups = run.settings, "blocks" if run.paired else "strata"
    within = f" within {groups}" if run.strata else ""
    test = named_test("shift" if run.paired else settings.test)
    sentences = [
        _design(run),
        of_scans.about_samples(run.input_options),
        *design_sentences(run),
        of_scans.about_ties(settings),
        _missing(run, table),
        test.methods_sentence(settings, within, ""),
        f"P-values were adjusted by {of_scans.ADJUSTMENT_NAMES[settings.adjust]} over the testable "
        "genes of each class.",
        f"The direction of a marker was described by the area under the ROC curve{within}.",
    ]
    if change := _FOLD_CHANGES.get(run.record["value_scale"]["scale"]):
        pooled = f"; they ignore the {groups}" if run.strata else ""
        sentences.append(f"Fold changes are {change}{pooled}.")
    return " ".join(filter(None, sentences))


def _design(run: Run) -> str:
    reference = run.record["settings"]["reference"]
    others = "all its other classes" if reference is None else f"the class {reference}"
    genes, labels = of_scans.each_gene(run), of_scans.labels_with_sizes(run)
    return f"Each class of {labels} was compared with {others} in {genes} {of_scans.by_xi(run)}."


def _missing(run: Run, table: pd.DataFrame) -> str:
    sizes = {(x["name"], name): n for x in run.labels for name, n in x["class_sizes"].items()}
    fewest = table.groupby(["label", "class"])["n_in"].min()
    has_gaps = any(n < sizes[key] for key, n in fewest.items())
    return "Missing values were dropped gene by gene." if has_gaps else ""
