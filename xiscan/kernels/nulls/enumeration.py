"""The exact tail of M for a gene with few samples outside its largest tie group."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, largest, sample_count
from xiscan.kernels.nulls.shuffles import TOLERANCE, matches_of_labels

_RESCALE = 1e200


@kernel
def enumerate_log_tail(
    groups: Groups, genes: np.ndarray, observed: np.ndarray, out: np.ndarray
) -> None:
    """log P(M ≥ observed[i]) for each of `genes`, over every table of groups by classes."""
    n_classes = groups.class_sizes.shape[1]
    present, left = np.empty(n_classes, np.int64), np.empty(n_classes, np.int64)
    tallies = np.empty((3, n_classes), np.int64)
    for j in range(n_classes):
        tallies[0, j] = tallies[1, j] = tallies[2, j] = 0
    for i in range(len(genes)):
        sizes, n, n_present = group_sizes(groups, genes[i]), sample_count(groups, genes[i]), 0
        for j in range(n_classes):
            present[n_present] = groups.class_sizes[genes[i], j]
            n_present += groups.class_sizes[genes[i], j] > 0
        bulk = largest(sizes)
        labels, places = np.empty(n - sizes[bulk], np.uint32), np.empty(n - sizes[bulk], np.int64)
        position = 0
        for g in range(len(sizes)):
            for place in range(0 if g == bulk else sizes[g]):
                labels[position], places[position] = 0, place
                position += 1

        class_sizes, tail, tail_scale = present[:n_present], 0.0, n
        while True:
            matches = matches_of_labels(labels, sizes, bulk, class_sizes, tallies)
            if matches >= observed[i] - TOLERANCE * n:
                chance, scale = _chance(labels, places, class_sizes, n, left)
                if chance and scale < tail_scale:
                    tail, tail_scale = tail * _RESCALE ** float(scale - tail_scale), scale
                if chance:
                    tail += chance * _RESCALE ** float(tail_scale - scale)
            if not _next_labelling(labels, places, len(class_sizes)):
                break
        out[i] = min(math.log(tail) - tail_scale * math.log(_RESCALE), 0.0)


@helper
def _next_labelling(labels: np.ndarray, places: np.ndarray, n_classes: int) -> bool:
    """An odometer whose digits never fall within a group; `places` count from 0 in each."""
    turning = len(labels) - 1
    while turning >= 0 and labels[turning] == n_classes - 1:
        turning -= 1
    if turning < 0:
        return False
    labels[turning] += 1
    for i in range(turning + 1, len(labels)):
        labels[i] = labels[i - 1] if places[i] else 0
    return True


@helper
def _chance(
    labels: np.ndarray, places: np.ndarray, class_sizes: np.ndarray, n: int, left: np.ndarray
) -> tuple[float, int]:
    """The probability of these labels, in any order within groups, as chance / _RESCALE^scale."""
    for j in range(len(class_sizes)):
        left[j] = class_sizes[j]
    chance, scale, repeats = 1.0, 0, 0
    for i in range(len(labels)):
        repeats = repeats + 1 if places[i] and labels[i] == labels[i - 1] else 1
        chance *= max(left[labels[i]], 0) * (places[i] + 1) / ((n - i) * repeats)
        left[labels[i]] -= 1
        if 0 < chance < 1 / _RESCALE:
            chance, scale = chance * _RESCALE, scale + 1
    return chance, scale
