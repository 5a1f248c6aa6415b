"""One small selection that reaches every panel kernel."""

from __future__ import annotations

import numpy as np

from xiscan.scoring.panel import joint
from xiscan.scoring.panel.ranks import RankedGenes, centred_ranks
from xiscan.scoring.panel.samples import in_own_order
from xiscan.scoring.panel.selection import select
from xiscan.scoring.panel.settings import PanelSettings


def run_every_kernel() -> None:
    places = np.arange(24)
    ranks, _ = centred_ranks(np.array([places, places % 5, places % 7, places * 7 % 24]))
    tile = np.ascontiguousarray(ranks.T, np.int16)
    genes = RankedGenes(list("abcd"), len(places), np.ones(4, bool), lambda _: tile, map)
    samples, _ = in_own_order(places % 3, places, genes.sample_keys(0), balance=False)
    settings = PanelSettings(size=2, shortlist=2, neighbours=3)
    list(select(genes, samples, [], genes.tie_order(samples.rows), settings))
    # Only many genes in many samples need distances of 64 bits.
    far_apart = joint.points_of(samples, tile * np.int16(1000))
    joint.xi_with_each(samples, far_apart, tile, settings.neighbours, map)
