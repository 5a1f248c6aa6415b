"""Sums over the class counts in every window of k consecutive samples."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.vectors import dot

# Over the samples, with neighbours c_j: Σc², (Σc²)², Σc³, Σn_j c, Σc² Σn_j c and Σn_j c².
Sums = tuple[float, float, float, float, float, float]
Terms = tuple[float, float, float, float]  # of one neighbourhood: Σc², Σc³, Σn_j c and Σn_j c²
NO_SUMS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
BATCH = 288  # neighbourhoods
WORK_SHAPE = (6, BATCH)  # rows: the four Terms, the samples served, and a spare


@helper
def sum_windows(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    packed: np.ndarray,
    work: np.ndarray,
) -> Sums:
    """The window that starts at i counts `users[i]` times."""
    if len(sizes) <= 8 and k < 256:
        return _sum_packed(classes, k, users, sizes, packed, work)
    return _slide(classes, k, users, sizes, counts)


@helper
def _sum_packed(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    packed: np.ndarray,
    work: np.ndarray,
) -> Sums:
    """A window's counts are the bytes of one word, so the rest can be done in vectors."""
    counts, n_windows, sums = int64(0), len(classes) - k + 1, NO_SUMS
    for i in range(k - 1):
        counts += 1 << 8 * int64(classes[i])
    squares, cubes, mixed, mixed_squares, padded = work[0], work[1], work[2], work[3], work[5]
    for start in range(0, n_windows, BATCH):
        m = min(BATCH, n_windows - start)
        for j in range(8):
            padded[j] = sizes[j] if j < len(sizes) else 0
        leaving, entering, own_users = classes[start:], classes[start + k - 1 :], users[start:]
        for i in range(m):
            packed[i] = (1 << 8 * int64(entering[i])) - (1 << 8 * int64(leaving[i]))
        for i in range(m):
            packed[i] = counts = counts + packed[i]
        for i in range(m):
            window = packed[i] + (1 << 8 * int64(leaving[i]))
            terms = (0.0, 0.0, 0.0, 0.0)
            for j in range(8):
                terms = add_class(terms, float(window >> 8 * j & 255), padded[j])
            squares[i], cubes[i], mixed[i], mixed_squares[i] = terms
        for i in range(m):
            work[4, i] = own_users[i]
        sums = add_terms(work, m, sums)
    return sums


@helper
def add_class(terms: Terms, count: float, size: float) -> Terms:
    square, sized = count * count, size * count
    return terms[0] + square, terms[1] + square * count, terms[2] + sized, terms[3] + sized * count


@helper
def add_terms(work: np.ndarray, m: int, sums: Sums) -> Sums:
    """Add the first m neighbourhoods in `work`."""
    squares, cubes, mixed, mixed_squares = work[0], work[1], work[2], work[3]
    served, by_squares = work[4, :m], work[5, :m]
    for i in range(m):
        by_squares[i] = served[i] * squares[i]
    return (
        sums[0] + dot(served, squares),
        sums[1] + dot(by_squares, squares),
        sums[2] + dot(served, cubes),
        sums[3] + dot(served, mixed),
        sums[4] + dot(by_squares, mixed),
        sums[5] + dot(served, mixed_squares),
    )


@helper
def _slide(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
) -> Sums:
    for j in range(len(counts)):
        counts[j] = 0
    for i in range(k - 1):
        counts[classes[i]] += 1
    squares = cubes = mixed = mixed_squares = 0.0
    for j in range(len(counts)):
        count = float(counts[j])
        squares += count * count
        cubes += count * count * count
        mixed += sizes[j] * count
        mixed_squares += sizes[j] * count * count
    entering, sums = classes[k - 1 :], NO_SUMS
    for i in range(len(entering)):
        j = entering[i]
        count, size = float(counts[j]), float(sizes[j])
        counts[j] += 1
        squares += 2 * count + 1
        cubes += 3 * count * (count + 1) + 1
        mixed += size
        mixed_squares += size * (2 * count + 1)
        served = float(users[i])
        sums = (
            sums[0] + served * squares,
            sums[1] + served * squares * squares,
            sums[2] + served * cubes,
            sums[3] + served * mixed,
            sums[4] + served * squares * mixed,
            sums[5] + served * mixed_squares,
        )
        j = classes[i]
        counts[j] -= 1
        count, size = float(counts[j]), float(sizes[j])
        squares -= 2 * count + 1
        cubes -= 3 * count * (count + 1) + 1
        mixed -= size
        mixed_squares -= size * (2 * count + 1)
    return sums
