"""The Methods paragraphs, for a manuscript. They say what was run, and nothing that was not."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from xiscan.io.options import InputOptions
from xiscan.phrases import counted, listed, percent
from xiscan.report.run import ADJUSTMENT_NAMES, Run, rows_by_key
from xiscan.results.summary import samples_in_input
from xiscan.scoring.panel.selection import VOTERS
from xiscan.scoring.panel.settings import MOST_MISSING
from xiscan.scoring.significance import named_test
from xiscan.scoring.significance.moderated import model_sentences
from xiscan.study.scale import ValueScale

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
_EXTRAS = {
    "contributions": "each class's contribution to ξ′",
    "weighted": "the prevalence-weighted coefficient ξ″",
    "eta2": "η² with its ANOVA F-test",
    "kruskal": "the Kruskal–Wallis test",
    "chatterjee": "Chatterjee's ξ with classes coded in sorted order",
    "dcor": "distance correlation with the one-hot label",
    "direction": "the classes with the highest and the lowest mean rank",
}


_SCALINGS = {
    "total": "Counts were scaled to counts per million.",
    "median-ratio": "Counts were divided by median-of-ratios size factors (Anders and Huber 2010).",
}
_POOLED = "the matches and their baselines were pooled into one coefficient"
_GENES_NOT_ELIGIBLE = {
    "constant": "had the same value in every sample",
    "missing": f"were missing in over {MOST_MISSING:.0%} of the samples",
    "filtered": "were detected too rarely",
}
_XI = "the coefficient ξ′ (Kim, Moon and Jung, “An association measure for mixed-type variables”)"
_MISSING_VALUES = "Missing values were dropped gene by gene."


def of_scan(run: Run, table: pd.DataFrame) -> list[str]:
    """Return the sentences about a scan. Here and below, some may be empty."""
    genes, labels = _each_gene(run), _labels_with_sizes(run)
    has_gaps = any(
        (rows["n"] < run.by_key[key]["n"]).any() for key, rows in rows_by_key(table).items()
    )
    extras = [_EXTRAS[name] for name in run.settings.also if name in _EXTRAS]
    return [
        f"The association of {genes} with {labels} was measured {_by_measure(run)}.",
        *_preparation(run),
        _comparisons(run),
        *_about_xi(run),
        _MISSING_VALUES * has_gaps,
        *_model(run),
        _test(run),
        _adjustment(run),
        _interval(run),
        f"We also computed {listed(extras)}." if extras else "",
    ]


def of_markers(run: Run, table: pd.DataFrame) -> list[str]:
    settings, references = run.settings, run.settings.references
    others = f"the class {references[0]}" if references else "all its other classes"
    if len(references) > 1:
        others = f"the classes {listed(references)} together"
    genes, labels = _each_gene(run), _labels_with_sizes(run)
    has_gaps = any(
        (rows["n_in"] < rows["class"].map(run.by_key[key]["class_sizes"]).astype(float)).any()
        for key, rows in rows_by_key(table).items()
    )
    groups = "blocks" if run.paired else "strata"
    within = f" within {groups}" if run.strata else ""
    sentences = [
        f"Each class of {labels} was compared with {others} in {genes} {_by_measure(run)}.",
        *_preparation(run),
        _comparisons(run),
        *_about_xi(run),
        _MISSING_VALUES * has_gaps,
        *_model(run),
        named_test(run.test).methods_sentence(settings, within, ""),
        f"P-values were adjusted by {ADJUSTMENT_NAMES[settings.adjust]} over the testable genes "
        f"of each class{' in each subset' * bool(run.input_options.by)}.",
    ]
    if run.test != "moderated":
        sentences.append(
            f"The direction of a marker was described by the area under the ROC curve{within}."
        )
    if change := _fold_change(ValueScale(run.record["value_scale"]["scale"])):
        pooled = f"; they ignore the {groups}" if run.strata else ""
        sentences.append(f"Fold changes are {change}{pooled}.")
    return sentences


def _fold_change(scale: ValueScale) -> str:
    if scale.base is None:
        return "ratios of mean values" if scale.name == "linear" else ""
    logarithm = "ln" if scale.base == math.e else f"log{scale.base:g}"
    if scale.keeps_zero:
        return (
            f"ratios of mean values after undoing their logarithm, taken to be {logarithm}(1 + x)"
        )
    converted = "" if scale.base == 2 else " and converted to base 2"
    return f"differences of mean values, taken to be {logarithm}(x){converted}"


def of_screen(run: Run) -> list[str]:
    options, n_skipped = run.input_options, len(run.record["labels"]) - len(run.labels)
    matched = listed([*filter(None, [options.strata]), *options.covariate])
    return [
        f"The association of {_each_gene(run)} with each of {counted(len(run.labels), 'label')} "
        f"({run.range_of_sizes} samples) was measured {_by_measure(run)}.",
        f"Another {counted(n_skipped, 'label')} could not be tested." if n_skipped else "",
        *_preparation(run),
        "Samples without a class or a value were left out pair by pair.",
        f"Samples were compared only within strata of {matched}." if matched else "",
        *_about_xi(run),
        named_test(run.test).methods_sentence(run.settings, " within strata" * bool(matched), ""),
        f"P-values were adjusted by {ADJUSTMENT_NAMES[run.settings.adjust]} over all of the "
        f"{counted(run.record['screen']['tested'], 'tested pair')}.",
    ]


def of_panel(run: Run) -> list[str]:
    record = run.record
    settings, panel = record["settings"], record["panel"]
    start = f", starting from {listed(settings['start'])}" if settings["start"] else ""
    sentences = [
        f"Genes that tell the classes of {_labels_with_sizes(run)} apart were chosen with xiscan "
        f"{run.version} by forward selection{start}.",
        *_preparation(run),
        *_left_out_of_panel(run),
        "Each step added the gene with the largest conditional ξ′, xiscan's extension of the "
        "coefficient of Kim, Moon and Jung to several genes, after Azadkia and Chatterjee (2021), "
        f"computed from each sample's {counted(settings['neighbours'], 'nearest neighbour')} by "
        "Euclidean distance between ranks.",
    ]
    if 0 < panel["most_searched"] < panel["genes"]["ok"] - len(settings["start"]):
        sentences.append(
            f"The search was over a shortlist of up to {panel['most_searched']:,} genes."
        )
    if settings["balance"]:
        sentences.append("All classes had equal weight.")
    if held_out := panel["held_out"]:
        units = panel["units"]
        together = f" that kept the samples of each {units['name']} together" if units else ""
        sentences.append(
            f"The whole selection was repeated in each of {len(held_out['fold_panels'])} "
            f"stratified folds{together}, and held-out samples were classified by a vote of their "
            f"{VOTERS} nearest training samples."
        )
    return sentences


def _left_out_of_panel(run: Run) -> Iterator[str]:
    record, genes = run.record, run.record["panel"]["genes"]
    n_genes = counted(run.n_genes, "gene")
    if reasons := [f"{len(ids):,}: {reason}" for reason, ids in record["dropped"].items()]:
        n_samples = counted(samples_in_input(record), "sample")
        yield f"Of the {n_samples}, some were left out ({'; '.join(reasons)})."
    if (used := sum(record["panel"]["class_sizes"].values())) < run.labels[0]["n"]:
        yield (
            f"A random subsample of each class was used, of {used:,} samples in all "
            f"(seed {run.settings.seed})."
        )
    if reasons := [f"{genes[x]:,} {why}" for x, why in _GENES_NOT_ELIGIBLE.items() if genes.get(x)]:
        yield f"Of {n_genes}, {genes['ok']:,} could be chosen: {listed(reasons)}."
    else:
        yield f"All of the {n_genes} could be chosen."


def _preparation(run: Run) -> Iterator[str]:
    """Say which samples and genes were kept, and what was done to the values."""
    if by := run.input_options.by:
        yield f"The analysis was made separately within each {by}."
    yield _about_samples(run.input_options)
    yield from _genes(run)
    yield from _values(run)


def _each_gene(run: Run) -> str:
    return "one gene" if run.n_genes == 1 else f"each of {run.n_genes:,} genes"


def _labels_with_sizes(run: Run) -> str:
    if run.input_options.by:
        names = listed(list(dict.fromkeys(name for _, name in run.by_key)))
        n_subsets = len({subset for subset, _ in run.by_key})
        return f"{names} ({counted(n_subsets, 'subset')} of {run.range_of_sizes} samples)"
    return listed(
        [
            f"{label['name']} ({counted(label['n'], 'sample')} in "
            f"{counted(sum(size > 0 for size in label['class_sizes'].values()), 'class')})"
            for label in run.labels
        ]
    )


def _by_measure(run: Run) -> str:
    return f"by {'a linear model' if run.test == 'moderated' else _XI}, using xiscan {run.version}"


def _about_samples(options: InputOptions) -> str:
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


def _about_xi(run: Run) -> Iterator[str]:
    if run.test == "moderated":
        yield f"Beside the model, each gene was described by {_XI}."
    if run.settings.ties == "random":
        yield f"Tied values were ordered at random (seed {run.settings.seed})."
    else:
        yield "The coefficient was averaged over all orders of tied values."


def _model(run: Run) -> list[str]:
    """Describe the linear model, if there is one. Subsets may differ in its filter."""
    rules = [model["filter"] for model in run.models if model.get("filter")]
    least = sorted({rule["samples"] for rule in rules})
    sentences = [
        sentence
        for model in run.models
        for sentence in model_sentences(
            model | {"filter": None} if least[1:] else model, run.settings
        )
    ]
    if least[1:]:
        sentences.append(
            f"Genes were tested if they had at least {rules[0]['counts']} counts, at the median "
            f"depth, in as many samples as the smallest class called for ({least[0]:,} to "
            f"{least[-1]:,}; Chen, Lun and Smyth 2016)."
        )
    return list(dict.fromkeys(sentences))


def _test(run: Run) -> str:
    counts, unit = run.p_methods, "test" if len(run.labels) > 1 else "gene"
    test = run.test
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
        family = "label in each subset" if run.input_options.by else "label"
        return f"P-values were adjusted by {procedure} over the testable genes of each {family}."
    tested = counted(run.labels[0]["tested"], "testable gene")
    return f"P-values were adjusted by {procedure} over the {tested}."


def _interval(run: Run) -> str:
    settings = run.settings
    if settings.ci is None or run.strata:
        return ""
    opening = f"Confidence intervals for ξ′ ({percent(settings.level)}, not adjusted for selection)"
    if settings.ci == "subsample":
        return f"{opening} came from subsampling without replacement (seed {settings.seed})."
    neighbours = settings.knn or "⌊√n⌋"
    # Release 0.1.0 used the paper's variance for genes with ties too.
    allows_for_ties = settings.ties == "average" and run.version != "0.1.0"
    ties = ", allowing for the averaging over any ties" * allows_for_ties
    return f"{opening} used the k-nearest-neighbour variance estimate with k = {neighbours}{ties}."


def _genes(run: Run) -> Iterator[str]:
    selection, least = run.record.get("gene_selection", {}), run.input_options.min_detected
    if "list" in selection:
        kept = selection["in_input"] - selection["not_listed"]
        yield f"Of {counted(selection['in_input'], 'gene')}, the {kept:,} on a list were kept."
    if dropped := {pattern: n for pattern, n in selection.get("dropped", {}).items() if n}:
        yield f"Genes that match {' or '.join(dropped)} were left out ({sum(dropped.values()):,})."
    if least:
        samples = f"{percent(least)} of samples" if least < 1 else counted(int(least), "sample")
        yield f"Only genes that were non-zero in at least {samples} were tested."


def _values(run: Run) -> Iterator[str]:
    options = run.input_options
    if options.pool:
        donors = _for_labels(run, lambda design: counted(design["pooled"]["donors"], "donor"))
        yield f"Counts were summed for each {options.pool} and class (pseudobulk; {donors})."
    if options.min_cells > 1:
        yield f"Sums of fewer than {options.min_cells:,} cells were left out."
    if options.missing_value:
        values = listed([f"{value:g}" for value in options.missing_value])
        yield f"Values of {values} were taken as missing."
    if options.depth_column and (options.depth or options.scaling):
        yield f"Sequencing depth was taken from {options.depth_column}."
    if corrected := [name for name, design in run.designs.items() if "depth_inflation" in design]:
        yield (
            f"The depths of each class of {listed(corrected)} were corrected for composition by "
            "a weighted median of the genes' ratios between classes."
        )
    if any("rescaled" in design for design in run.designs.values()):
        yield "The values were scaled anew by those depths."
    if options.scaling:
        yield _SCALINGS[options.scaling]
    if options.depth == "thin":
        depth = _for_labels(run, lambda design: f"{design['thinned_to']:,.10g}".partition(".")[0])
        yield f"Counts were thinned binomially to a depth of {depth} (seed {run.settings.seed})."


def _comparisons(run: Run) -> str:
    if run.paired:
        blocks = _for_labels(run, lambda design: counted(design["paired"]["blocks"], "block"))
        return (
            f"Samples were compared within each {run.strata} ({blocks}): each block's mean was "
            "subtracted, and ξ′ and the ranks are those of the aligned values."
        )
    if any("matched_on" in design for design in run.designs.values()):
        options = run.input_options
        matched = [*filter(None, [options.strata]), *options.covariate]
        matched += ["sequencing depth"] * (options.depth == "match")
        strata = _for_labels(
            run,
            lambda design: (
                f"{design['strata']:,} strata, in which {counted(design['not_compared'], 'sample')}"
                " had none of another class"
            ),
        )
        return (
            f"Samples were compared only within strata of {listed(matched)} ({strata}); {_POOLED}."
        )
    if run.strata:
        return f"Samples were compared only within levels of {run.strata}, and {_POOLED}."
    return ""


def _for_labels(run: Run, figure: Callable[[dict[str, Any]], str]) -> str:
    figures = {name: figure(design) for name, design in run.designs.items()}
    if len(set(figures.values())) == 1:
        return next(iter(figures.values()))
    return listed([f"{text} for {name}" for name, text in figures.items()])
