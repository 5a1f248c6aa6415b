"""Slow, literal versions of the statistics. Nothing here comes from xiscan."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np


def present(x, y):
    x, y = np.asarray(x), np.asarray(y)
    keep = (x == x) & (y >= 0)
    return x[keep], y[keep]


def matches_over_all_orders(x, y):
    """The mean number of equal neighbours over every order of the tied values."""
    groups = [[label for v, label in zip(x, y, strict=True) if v == u] for u in sorted(set(x))]
    counts = []
    for orders in itertools.product(*map(itertools.permutations, groups)):
        labels = [label for order in orders for label in order]
        counts.append(sum(a == b for a, b in itertools.pairwise(labels)))
    return Fraction(sum(counts), len(counts))


def class_matches(x, y):
    """Each class's matches, by the closed form for averaged ties."""
    groups = {}
    for value, label in zip(x.tolist(), y.tolist(), strict=True):
        groups.setdefault(value, Counter())[label] += 1
    ordered = [groups[value] for value in sorted(groups)]
    matches = dict.fromkeys(sorted(set(y.tolist())), Fraction(0))
    for group in ordered:
        for label, count in group.items():
            matches[label] += Fraction(count * (count - 1), group.total())
    for group, after in itertools.pairwise(ordered):
        for label, count in group.items():
            matches[label] += Fraction(count * after[label], group.total() * after.total())
    return matches


def knn_shares(x, y, k):
    """Samples × classes. Samples at the k-th distance share what weight is left."""
    x = x.astype(np.float64)
    with np.errstate(invalid="ignore"):
        distance = np.where(x[:, None] == x, 0, np.abs(x[:, None] - x))
    radius = np.sort(distance, axis=1)[:, [k - 1]]
    inside, edge = distance < radius, distance == radius
    weight = inside + edge * (k - inside.sum(1, keepdims=True)) / edge.sum(1, keepdims=True)
    return weight @ (y[:, None] == np.unique(y)) / k


def knn_parts(x, y, k):
    """The paper's variance of ξ′ and each sample's pair variance, both times n; and the ξ′ that
    the k-NN estimates imply."""
    n = len(x)
    p = np.unique(y, return_counts=True)[1] / n
    g = knn_shares(x, y, min(k or math.isqrt(n), n))
    h, tau, m = (g**2).sum(1), (g**3).sum(1), g @ p
    a, b, rho = h.mean(), (p**2).sum(), (p**3).sum()
    var_a = (h - 3 * h**2 + 2 * tau).mean() + h.var()
    covariance = 4 * (g**2 @ p - h * m).mean() + 2 * ((h - a) * (m - b)).mean()
    sigma = np.array([[var_a, covariance], [covariance, 4 * (rho - b * b)]])
    gradient = np.array([1 / (1 - b), (a - 1) / (1 - b) ** 2])
    return gradient @ sigma @ gradient, (h - 2 * tau + h**2) / (1 - b) ** 2, (a - b) / (1 - b)


def standard_error(x, y, k=None):
    """The paper's."""
    return math.sqrt(max(knn_parts(x, y, k)[0], 0) / len(x))


def pair_weights(x):
    """For each sample, twice the sum of its squared weights in the averaged M. The line's two ends
    each have one more untied neighbour, as in the paper's limit."""
    _, group, sizes = np.unique(x, return_inverse=True, return_counts=True)
    gap, t = np.abs(group[:, None] - group), sizes[group]
    weights = (gap == 0) / t + (gap == 1) / (2 * np.outer(t, t))
    np.fill_diagonal(weights, 0)
    n_ends = 1 * (group == 0) + (group == group.max())
    return 2 * ((weights**2).sum(1) + n_ends / (2 * t) ** 2)


def interval(x, y, xi, k=None, z=1.959963984540054):
    """`se`, `ci_low` and `ci_high` with averaged ties, as docs/intervals.md words them."""
    n, p = len(x), np.unique(y, return_counts=True)[1] / len(x)
    paper, of_pairs, smoothed = knn_parts(x, y, k)
    weights = pair_weights(x)
    centre, fixed, growth = xi, max(paper, 0) / n, 0
    if (kept := weights.mean()) < 0.95:
        of_signal, smoothed = max(paper - of_pairs.mean(), 0), min(max(smoothed, 1 / n), 1 - 1 / n)
        centre = xi + (1 - kept) * (1 - xi) / n
        fixed = ((weights * of_pairs).mean() + kept * of_signal) / n
        growth = (1 - kept) * of_signal / (smoothed * (1 - smoothed)) / n
    b, rho = (p**2).sum(), (p**3).sum()
    one_match, null_deviation = (
        1 / ((n - 1) * (1 - b)),
        math.sqrt((b + b * b - 2 * rho) / n) / (1 - b),
    )
    inside = max(centre, 0)
    estimated = fixed + growth * inside * (1 - inside)
    se = max(math.sqrt(max(estimated, 0)), min(one_match, null_deviation / 2))
    fixed += se**2 - estimated
    # The two ξ at which (inside − ξ)² = z²(fixed + growth ξ(1 − ξ)), moved as far as `inside` was.
    stretch = z * z * growth
    roots = np.roots([1 + stretch, -2 * inside - stretch, inside**2 - z * z * fixed])
    low, high = np.sort(roots) + (centre - inside) / (1 + stretch)
    is_perfect = (1 - xi) / one_match < len(p) - 1 + 1e-6
    high = 1 if is_perfect else min(max(high, z * se / 10), 1)
    return {"se": se, "ci_low": max(low, 0), "ci_high": high}


def gene_row(x, y, k=None):
    """One gene's numbers; None if it cannot be tested."""
    x, y = present(x, y)
    n = len(x)
    if n < 3 or len(set(y)) < 2 or len(set(x)) < 2:
        return None
    matches = class_matches(x, y)
    p = {label: Fraction(int((y == label).sum()), n) for label in matches}
    b, rho = sum(s**2 for s in p.values()), sum(s**3 for s in p.values())
    parts = {label: matches[label] / (n - 1) - p[label] ** 2 for label in p}
    xi = sum(parts.values()) / (1 - b)
    z = math.sqrt(n) * (xi + Fraction(1, n - 1)) / math.sqrt((b * (1 + b) - 2 * rho) / (1 - b) ** 2)
    weighted = sum(p[j] * parts[j] for j in p) / sum(s * s * (1 - s) for s in p.values())
    return {
        "xi": float(xi),
        "z": z,
        "p_wald": 0.5 * math.erfc(z / math.sqrt(2)),
        **interval(x, y, float(xi), k),
        "xi_weighted": float(weighted),
        "n": n,
        "n_classes": len(p),
        "tie_fraction": sum(c for c in Counter(x.tolist()).values() if c > 1) / n,
        "contributions": {label: float(part) for label, part in parts.items()},
    }


def arrangements_by_matches(sizes):
    """How many distinct arrangements have 0, 1, 2, ... matches, in whole numbers."""
    n, product = sum(sizes), [1]
    for size in sizes:
        blocks = [0] + [
            math.comb(size - 1, t - 1) * math.perm(size, size - t) for t in range(1, size + 1)
        ]
        grown = [0] * (len(product) + size)
        for i, a in enumerate(product):
            for t, b in enumerate(blocks):
                grown[i + t] += a * b
        product = grown
    # Binomial moments, then the shift u -> u - 1 of their generating polynomial.
    counts = [math.factorial(n - r) * product[n - r] for r in range(n + 1)]
    for i in range(n):
        for r in range(n - 1, i - 1, -1):
            counts[r] -= counts[r + 1]
    repeats = math.prod(map(math.factorial, sizes))
    return [count // repeats for count in counts]


def log10_tails(counts):
    """log10 P(M ≥ m) for m = 0, 1, ..., up to the largest that occurs."""
    tails = list(itertools.accumulate(reversed(counts)))[::-1]
    return np.array([math.log10(tail) - math.log10(tails[0]) for tail in tails if tail])


def all_labellings(y):
    return np.array(sorted(set(itertools.permutations(y.tolist()))))


def chance_of_alike_tables(x, y):
    """Of the same table but for the names of the classes, or its mirror image if ties allow."""
    _, group, sizes = np.unique(x, return_inverse=True, return_counts=True)

    def columns(group, labels):
        return sorted(sorted(group[np.array(labels) == j]) for j in set(labels))

    alike = [columns(group, y)]
    if sizes.tolist() == sizes.tolist()[::-1]:
        alike.append(columns(group.max() - group, y))
    return np.mean([columns(group, z) in alike for z in all_labellings(y)])


def null_matches(x, y):
    """M under every distinct labelling."""
    return [sum(class_matches(x, labels).values()) for labels in all_labellings(y)]


def null_variance(x, y):
    """Mantel's (1967) variance, from the two n × n matrices."""
    n = len(x)
    _, group, sizes = np.unique(x, return_inverse=True, return_counts=True)
    gap, t = np.abs(group[:, None] - group), sizes[group]
    terms = np.ones(3)
    for matrix in ((gap == 0) / t + (gap == 1) / (2 * np.outer(t, t)), 1.0 * (y[:, None] == y)):
        np.fill_diagonal(matrix, 0)
        squares, rows = (matrix**2).sum(), (matrix.sum(1) ** 2).sum()
        terms *= [squares, rows - squares, matrix.sum() ** 2 - 4 * rows + 2 * squares]
    second = terms @ [2 / math.perm(n, 2), 4 / math.perm(n, 3), 1 / math.perm(n, 4)]
    return second - ((n - 1) * matrix.sum() / math.perm(n, 2)) ** 2


def rank_score_products(x, emphasis):
    n = len(x)
    midrank = ((x[:, None] > x).sum(1) + (x[:, None] == x).sum(1) / 2) / n
    kernel = np.zeros((n, n))
    for degree, weight in enumerate(emphasis, 1):
        score = np.polynomial.Legendre.basis(degree)(2 * midrank - 1)
        kernel += weight * (2 * degree + 1) * np.outer(score - score.mean(), score - score.mean())
    np.fill_diagonal(kernel, 0)
    return kernel


def rank_score_statistic(x, y, emphasis, rarity_power):
    same = y[:, None] == y
    return (rank_score_products(x, emphasis) * same * (len(x) / same.sum(1)) ** rarity_power).sum()


def adjust(p, method):
    m, ascending = len(p), sorted(p)
    harmonic = sum(1 / i for i in range(1, m + 1)) if method == "by" else 1

    def one(value):
        if method == "bonferroni":
            return m * value
        if method == "holm":
            return max((m - i) * other for i, other in enumerate(ascending) if other <= value)
        return min(harmonic * m * o / (i + 1) for i, o in enumerate(ascending) if o >= value)

    return [min(one(value), 1) for value in p]
