import numpy as np

# Each turns normal values, whose mean follows the class, into a kind of gene.
KINDS = {
    "continuous": lambda z: z,
    "float32": lambda z: z.astype(np.float32),
    "rounded": lambda z: z.round(),
    "counts": lambda z: np.maximum(z * 2, 0).astype(np.int32),
    "zeros between signs": lambda z: np.where(np.abs(z) < 1, 0, z),
    "two values": lambda z: (z > 0.5).astype(np.uint8),
    "large offset": lambda z: z + 1e12,
    "float32 offset": lambda z: (z + 1e5).astype(np.float32),
    "integer offset": lambda z: (z * 20).astype(np.int64) + 2**60,
    "negative integers": lambda z: (z * 20).astype(np.int64) - 2**60,
    "one outlier": lambda z: np.where(z == z.max(), 1e9, z),
}


def gene(kind, seed=0, n=90, classes="abcd"):
    rng = np.random.default_rng(seed)
    codes = rng.choice(len(classes), n, p=rng.dirichlet(np.full(len(classes), 4)))
    values = KINDS[kind](rng.standard_normal(n) + 0.6 * (codes % 2))
    return values, np.array(list(classes))[codes]


def by_class(x, y):
    return [x[y == name] for name in np.unique(y)]
