"""Sums over the class counts in every window of k consecutive samples."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.bits import int64
from xiscan.kernels.jit import helper
from xiscan.kernels.vectors import dot

# Over the samples, with neighbours c_j: Σc², (Σc²)², Σc³, Σn_j c, Σc² Σn_j c and Σn_j c².
Sums = tuple[float, float, float, float, float, float]
WORK_SHAPE = (7, 288)


@helper
def add_windows(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    packed: np.ndarray,
    work: np.ndarray,
    sums: Sums,
) -> Sums:
    """Add the window that starts at i, `users[i]` times. `packed` is as long as `work`'s rows."""
    if len(sizes) <= 8 and k < 256:
        return _add_packed(classes, k, users, sizes, packed, work, sums)
    return _slide(classes, k, users, sizes, counts, sums)


@helper
def _add_packed(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    packed: np.ndarray,
    work: np.ndarray,
    sums: Sums,
) -> Sums:
    """A window's counts are the bytes of one word, so the rest can be done in vectors."""
    counts, n_windows = int64(0), len(classes) - k + 1
    for i in range(k - 1):
        counts += 1 << 8 * int64(classes[i])
    squares, cubes, mixed, mixed_squares, weight = work[0], work[1], work[2], work[3], work[4]
    padded = work[6]
    for j in range(8):
        padded[j] = sizes[j] if j < len(sizes) else 0
    for start in range(0, n_windows, len(packed)):
        m = min(len(packed), n_windows - start)
        leaving, entering, own_users = classes[start:], classes[start + k - 1 :], users[start:]
        for i in range(m):
            comes, goes = 1 << 8 * int64(entering[i]), 1 << 8 * int64(leaving[i])
            packed[i] = counts + comes
            counts += comes - goes
        for i in range(m):
            square = cube = mix = mixed_square = 0.0
            for j in range(8):
                count = float(packed[i] >> 8 * j & 255)
                sized = padded[j] * count
                square, cube = square + count * count, cube + count * count * count
                mix, mixed_square = mix + sized, mixed_square + sized * count
            squares[i], cubes[i], mixed[i], mixed_squares[i] = square, cube, mix, mixed_square
        for i in range(m):
            weight[i] = own_users[i]
            work[5, i] = own_users[i] * squares[i]
        plain, by_squares = weight[:m], work[5, :m]
        sums = (
            sums[0] + dot(plain, squares),
            sums[1] + dot(by_squares, squares),
            sums[2] + dot(plain, cubes),
            sums[3] + dot(plain, mixed),
            sums[4] + dot(by_squares, mixed),
            sums[5] + dot(plain, mixed_squares),
        )
    return sums


@helper
def _slide(
    classes: np.ndarray,
    k: int,
    users: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    sums: Sums,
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
    entering = classes[k - 1 :]
    for i in range(len(entering)):
        j = entering[i]
        count, size = float(counts[j]), float(sizes[j])
        counts[j] += 1
        squares += 2 * count + 1
        cubes += 3 * count * (count + 1) + 1
        mixed += size
        mixed_squares += size * (2 * count + 1)
        sums = accumulate(sums, float(users[i]), squares, cubes, mixed, mixed_squares)
        j = classes[i]
        counts[j] -= 1
        count, size = float(counts[j]), float(sizes[j])
        squares -= 2 * count + 1
        cubes -= 3 * count * (count + 1) + 1
        mixed -= size
        mixed_squares -= size * (2 * count + 1)
    return sums


@helper
def accumulate(
    sums: Sums, weight: float, squares: float, cubes: float, mixed: float, mixed_squares: float
) -> Sums:
    return (
        sums[0] + weight * squares,
        sums[1] + weight * squares * squares,
        sums[2] + weight * cubes,
        sums[3] + weight * mixed,
        sums[4] + weight * squares * mixed,
        sums[5] + weight * mixed_squares,
    )
