"""A paragraph for a manuscript that says what was run, and nothing that was not."""

from __future__ import annotations

import pandas as pd

from xiscan.io.options import InputOptions
from xiscan.phrases import counted
from xiscan.report.design_methods import design_sentences
from xiscan.report.run import Run
from xiscan.results.wording import listed, percent
from xiscan.scoring.significance import named_test
from xiscan.settings import Settings

_NULL_METHODS = {
    "exact": "its exact distribution",
    "saddlepoint": "a saddlepoint approximation to the distribution of the number of runs",
    "scaled_runs": "the distribution of the number of runs rescaled to the variance under the "
    "gene's ties",
    "moments": "a tail fitted to the permutation moments under the gene's ties",
    "monte_carlo": "random shuffles of the labels",
}
_NULL_METHODS_OF_RANK_SUMS = _NULL_METHODS | {
    "saddlepoint": "a saddlepoint tail from the exact cumulants of the rank sums",
}
ADJUSTMENT_NAMES = {
    "bh": "the Benjamini–Hochberg procedure",
    "by": "the Benjamini–Yekutieli procedure",
    "holm": "Holm's procedure",
    "bonferroni": "the Bonferroni correction",
}
_EXTRAS = {
    "contributions": "each class's contribution to ξ′",
    "weighted": "the prevalence-weighted coefficient ξ″",
    "eta2": "η² with its ANOVA F-test",
    "kruskal": "the Kruskal–Wallis test",
    "chatterjee": "Chatterjee's ξ with classes coded in sorted order",
    "dcor": "distance correlation with the one-hot label",
    "direction": "the classes with the highest and the lowest mean rank",
}


def methods_paragraph(run: Run, table: pd.DataFrame) -> str:
    sentences = [
        _design(run),
        about_samples(run.input_options),
        *design_sentences(run),
        about_ties(run.settings),
        _missing(run, table),
        _test(run),
        _adjustment(run),
        _interval(run),
    ]
    if extras := [_EXTRAS[name] for name in run.settings.also if name in _EXTRAS]:
        sentences.append(f"We also computed {listed(extras)}.")
    return " ".join(filter(None, sentences))


def _design(run: Run) -> str:
    genes, labels = each_gene(run), labels_with_sizes(run)
    return f"The association of {genes} with {labels} was measured {by_xi(run)}."


def each_gene(run: Run) -> str:
    return "one gene" if run.n_genes == 1 else f"each of {run.n_genes:,} genes"


def labels_with_sizes(run: Run) -> str:
    return listed(
        [
            f"{label['name']} ({counted(label['n'], 'sample')} in "
            f"{counted(sum(size > 0 for size in label['class_sizes'].values()), 'class')})"
            for label in run.labels
        ]
    )


def by_xi(run: Run) -> str:
    return (
        "by the coefficient ξ′ (Kim, Moon and Jung, “An association measure for mixed-type "
        f"variables”), using xiscan {run.version}"
    )


def about_samples(options: InputOptions) -> str:
    kept = [f"{column} = {' or '.join(values)}" for column, values in options.kept_values.items()]
    dropped = listed(options.drop_class)
    rules = {
        f"samples were joined to their labels by TCGA {options.match[5:]} barcode": (
            options.match != "exact"
        ),
        "only tumour samples were kept": options.tumours_only,
        "one sample of each patient was kept": options.one_per_patient,
        f"only samples with {listed(kept)} were kept": kept,
        "classes that differ only in case were merged": options.fold_case,
        f"samples labelled {dropped} were left out": dropped,
        f"classes of fewer than {options.min_class_size:,} samples were left out": (
            options.min_class_size > 1
        ),
    }
    text = "; ".join(rule for rule, applies in rules.items() if applies)
    return text and f"{text[0].upper()}{text[1:]}."


def about_ties(settings: Settings) -> str:
    if settings.ties == "random":
        return f"Tied values were ordered at random (seed {settings.seed})."
    return "The coefficient was averaged over all orders of tied values."


def _missing(run: Run, table: pd.DataFrame) -> str:
    labelled = table["label"].map({label["name"]: label["n"] for label in run.labels}).astype(float)
    return "Missing values were dropped gene by gene." if (table["n"] < labelled).any() else ""


def _test(run: Run) -> str:
    counts, unit = run.p_methods, "test" if len(run.labels) > 1 else "gene"
    test = "shift" if run.paired else run.settings.test
    words = _NULL_METHODS_OF_RANK_SUMS if test == "shift" else _NULL_METHODS
    nulls = [
        words.get(method, method) + (f" ({counted(genes, unit)})" * (len(counts) > 1))
        for method, genes in sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    ]
    within = " within blocks" if run.paired else " within strata" if run.strata else ""
    return named_test(test).methods_sentence(run.settings, within, listed(nulls))


def _adjustment(run: Run) -> str:
    procedure = ADJUSTMENT_NAMES[run.settings.adjust]
    if len(run.labels) > 1:
        return f"P-values were adjusted by {procedure} over the testable genes of each label."
    tested = counted(run.labels[0]["tested"], "testable gene")
    return f"P-values were adjusted by {procedure} over the {tested}."


def _interval(run: Run) -> str:
    settings = run.settings
    if settings.ci is None or run.strata:
        return ""
    opening = f"Confidence intervals ({percent(settings.level)}, not adjusted for selection)"
    if settings.ci == "subsample":
        return f"{opening} came from subsampling without replacement (seed {settings.seed})."
    neighbours = settings.knn or "⌊√n⌋"
    # Release 0.1.0 used the paper's variance for genes with ties too.
    allows_for_ties = settings.ties == "average" and run.version != "0.1.0"
    ties = ", allowing for the averaging over any ties" * allows_for_ties
    return f"{opening} used the k-nearest-neighbour variance estimate with k = {neighbours}{ties}."
