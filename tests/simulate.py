"""Seeded data for the tests."""

import numpy as np
import pandas as pd


def rows(seed, size=120, tied=True, sites=2):
    """Independent (start, stop] rows, with every kind of column that a model can use."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=size), rng.integers(0, 2, size)
    start = rng.uniform(0, 4, size) * (rng.random(size) < 0.6)
    length = rng.exponential(8 * np.exp(0.5 * z - 0.4 * x))
    if tied:
        start, length = np.floor(start), np.ceil(length)
    return pd.DataFrame(
        {
            "start": start,
            "stop": start + length,
            "event": (rng.random(size) < 0.7).astype(int),
            "x": x,
            "z": z,
            "grade": rng.choice(["a", "b", "c"], size),
            "site": rng.integers(0, sites, size),
            "family": rng.integers(0, max(size // 3, 2), size),
            "w": rng.uniform(0.2, 3, size),
            "count": rng.integers(1, 4, size),
            "off": rng.normal(0, 0.3, size),
        }
    )
