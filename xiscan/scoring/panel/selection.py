"""Forward selection: at each step, the gene with the largest conditional ξ′."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xiscan.scoring.panel import joint
from xiscan.scoring.panel.ranks import RankedGenes
from xiscan.scoring.panel.samples import PanelSamples
from xiscan.scoring.panel.settings import PanelSettings
from xiscan.scoring.panel.shortlist import Screen, Shortlist


class Step(NamedTuple):
    gene: int
    xi: float  # of the panel so far
    searched: int  # among so many genes; 0 for a starting gene


def select(
    genes: RankedGenes,
    samples: PanelSamples,
    start: Sequence[int],
    tie_order: np.ndarray,
    settings: PanelSettings,
) -> Iterator[Step]:
    """The steps up to `settings.size`, or until no gene is left, from these samples alone.

    Of equally good genes, the one with the clearest shift wins, and then the first in `tie_order`.
    """
    k, rows = settings.neighbours, samples.rows
    free = tie_order[~np.isin(tie_order, start)]
    n_steps = min(settings.size, len(start) + len(free))
    shortlist = None
    if n_steps > len(start):
        screen = Screen(genes, samples)
        if 0 < settings.shortlist < len(free):
            shortlist = Shortlist(screen, free, max(settings.shortlist, n_steps - len(start)))
        free = free[np.argsort(-screen.shift.max(axis=0)[free], kind="stable")]

    chosen: list[int] = []
    points = joint.points_of(samples, genes.columns(chosen, rows))
    for step in range(n_steps):
        if step < len(start):
            gene, searched = start[step], 0
        else:
            if shortlist is None:
                among = free
                xi = joint.xi_with_every_gene(genes, samples, points, k)[among]
            else:
                among = free[np.isin(free, shortlist.genes)]
                xi = joint.xi_with_each(samples, points, genes.columns(among, rows), k, genes.map)
            gene, searched = int(among[np.argmax(xi)]), len(among)
            free = free[free != gene]
        chosen.append(gene)
        points = joint.points_of(samples, genes.columns(chosen, rows))
        shares = joint.neighbour_shares(points, points, samples.n_classes, k, genes.map)
        if shortlist is not None and len(start) <= len(chosen) < n_steps:
            shortlist.follow(np.round(samples.membership - shares, 12))
        yield Step(gene, joint.xi_from_shares(samples, shares), searched)
