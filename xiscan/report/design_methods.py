"""The sentences of the methods paragraph about the study's design and the choice of genes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from xiscan.phrases import counted
from xiscan.report.run import Run
from xiscan.results.wording import listed, percent

_SCALINGS = {
    "total": "Counts were scaled to counts per million.",
    "median-ratio": "Counts were divided by median-of-ratios size factors (Anders and Huber 2010).",
}
_POOLED = "the matches and their baselines were pooled into one coefficient"


def design_sentences(run: Run) -> Iterator[str]:
    yield from _genes(run)
    yield from _values(run)
    yield _comparisons(run)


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
