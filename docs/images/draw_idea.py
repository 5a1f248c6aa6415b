"""Draw xi-idea.png, the README's picture of ξ′: python docs/images/draw_idea.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import xiscan

COLOURS = np.array(["#0072b2", "#e69f00"])
N_SAMPLES = 60


def made_up_genes():
    """For each picture, the classes of the samples from the lowest value to the highest."""
    rng = np.random.default_rng(1)
    place = np.linspace(-1, 1, N_SAMPLES)
    noise = rng.normal(0, 0.1, N_SAMPLES)
    return {
        "No association": rng.permutation(N_SAMPLES) % 2,
        "One class is higher": (place + 1.5 * noise > 0).astype(int),
        "One class is in the middle": (np.abs(place + noise) < 0.5).astype(int),
        "The classes lie in bands": np.array([0, 1, 0, 1, 0, 1, 0]).repeat(
            [7, 10, 8, 10, 8, 10, 7]
        ),
    }


def main():
    figure = Figure(figsize=(8.6, 2.5), layout="constrained")
    axes, values = figure.subplots(), np.arange(N_SAMPLES)
    genes = made_up_genes()
    for row, classes in enumerate(genes.values()):
        axes.scatter(values, np.full(N_SAMPLES, row), 170, COLOURS[classes], marker="|", lw=4.5)
        xi = xiscan.xi_prime(values, classes).statistic
        shift = xiscan.kruskal_wallis(values, classes).pvalue
        axes.text(N_SAMPLES + 1, row, f"{xi:.2f}".replace("-", "−"), va="center", weight="bold")
        axes.text(N_SAMPLES + 7, row, "finds it" if shift < 0.05 else "nothing", va="center")
    axes.text(N_SAMPLES + 1, -0.85, "ξ′", va="center", weight="bold")
    axes.text(N_SAMPLES + 7, -0.85, "Test of level", va="center", weight="bold")
    axes.text(-0.5, -0.85, "60 samples of two classes, sorted by a gene's value", va="center")
    axes.set(xlim=(-1, N_SAMPLES + 20), ylim=(len(genes) - 0.5, -1.2))
    axes.set_xticks([1, N_SAMPLES - 2], ["low", "high"])
    axes.set_yticks(range(len(genes)), genes)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.savefig(Path(__file__).with_name("xi-idea.png"), dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
