"""The runs whose whole tables release 0.2.0 stored: approximate p-values and all."""

import numpy as np
import pandas as pd

from tests.stored.spread import SAMPLES, write_study

# On the three studies of `spread.py`, whose genes have ties, zeros and missing values.
OF_MIXED_GENES = {
    "scan": "scan",
    "scan-multiscale": "scan --test multiscale --also direction,contributions",
    "scan-shift": "scan --test shift --adjust by",
    "scan-random-ties": "scan --ties random --seed 2 --ci subsample",
    "scan-strata": "scan --strata batch",
    "scan-strata-multiscale": "scan --strata batch --test multiscale",
    "scan-strata-shift": "scan --strata batch --test shift",
    "scan-two-labels": "scan --label batch --test shift --min-detected 0.3",
    "markers": "markers",
    "markers-shift": "markers --test shift --value-scale linear",
    "markers-auto": "markers --test auto --sort-by xi --top 7 --value-scale none",
    "markers-permutation": "markers --test permutation --permutations 99 --value-scale none",
    "markers-reference": "markers --reference b --value-scale none",
    "markers-reference-shift": "markers --reference a --test shift --strata batch",
    "markers-strata": "markers --strata batch --only up --value-scale none",
    "markers-two-labels": "markers --label batch --ties random --max-q 0.5 --value-scale none",
}
# On a study of counts with unequal depths, from eight donors.
OF_COUNTS = {
    "scan": "scan",
    "scan-covariate": "scan --covariate age --normalise total",
    "scan-covariates-two-labels": "scan --label sick --covariate age --covariate batch",
    "scan-median-ratio": "scan --normalise median-ratio --test shift",
    "scan-thin": "scan --depth thin --test multiscale",
    "scan-thin-two-labels": "scan --label sick --depth thin --seed 4",
    "scan-match": "scan --depth match --test shift",
    "scan-paired": "scan --paired trio --also direction",
    "scan-paired-two-labels": "scan --label batch --paired trio --test shift",
    "scan-pool": "scan --pool donor --test shift",
    "markers": "markers",
    "markers-covariate": "markers --covariate age --normalise total --test shift",
    "markers-thin": "markers --depth thin --reference c",
    "markers-paired": "markers --paired trio --normalise total",
    "markers-paired-reference": "markers --paired trio --reference a --also position",
    "markers-pool": "markers --pool donor --test shift",
    "panel": "panel --size 3",
    "panel-donor": "panel --size 3 --donor donor --balance --folds 4",
    "panel-start": "panel --size 2 --start G7 --neighbours 4 --folds 0",
}
RUNS = {
    **{f"{size}-{name}": (size, line) for size in SAMPLES for name, line in OF_MIXED_GENES.items()},
    "medium-panel": ("medium", "panel --size 3"),
    **{f"counts-{name}": ("counts", line) for name, line in OF_COUNTS.items()},
}


def write_counts(path):
    """Whole-number arithmetic only, so that no library's random numbers can change it."""
    sample = np.arange(240)
    group, donor = sample % 3, sample // 30
    depth = 8 + sample**2 % 11

    def counts(gene):
        noise = (sample + 1 + 37 * gene) ** 3 % 10_007
        level = (1, 2, 5, 12, 40, 150)[gene % 6] * (1 + 2 * (gene < 8) * (group == gene % 3))
        return noise * level * depth // 100_000

    labels = {
        "group": np.array(list("abc"))[group],
        "batch": np.array(list("xy"))[sample // 2 % 2],
        "donor": [f"d{number}" for number in donor],
        "sick": np.array(["no", "yes"])[donor % 2],
        "trio": [f"t{number}" for number in sample // 3],
        "age": 20.5 + sample * 17 % 53,
    }
    names = pd.Index([f"S{number}" for number in sample], name="sample")
    genes = {f"G{gene}": counts(gene) for gene in range(30)}
    pd.DataFrame(genes, names).to_parquet(path / "matrix.parquet")
    pd.DataFrame(labels, names).to_csv(path / "labels.tsv", sep="\t")


def arguments_of(name, path):
    """Write the study of that run into the folder, and return the run's command line."""
    study, line = RUNS[name]
    if study == "counts":
        write_counts(path)
    else:
        write_study(path, SAMPLES[study])
    command, *options = line.split()
    files = [path / "matrix.parquet", "--labels", path / "labels.tsv"]
    return [command, *files, "--label", "group", *options]
