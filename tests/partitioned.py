"""Dask DataFrames cut in several ways, and what it means to agree with the fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import simulate

TIMES = [0.5, 2, 5, 9, 14]


def cut(pieces):
    """The pieces keep their own types."""
    tasks = [dask.delayed(piece, traverse=False) for piece in pieces]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(tasks, meta=pieces[0].iloc[:0], verify_meta=False)


def _in_turn(data, count):
    return cut([data.iloc[rows] for rows in np.array_split(np.arange(len(data)), count)])


CUTS = {
    "one": lambda d: dd.from_pandas(d, npartitions=1),
    "three": lambda d: dd.from_pandas(d, npartitions=3),
    "shuffled": lambda d: _in_turn(d.sample(frac=1, random_state=0), 11),
    "by time": lambda d: _in_turn(d.sort_values("stop"), 4),
    "by level": lambda d: cut([rows for _, rows in d.groupby(["grade", "site"], observed=True)]),
    "empty and eventless": lambda d: cut(
        [
            d.iloc[:0],
            d[d.event == 0],
            d.iloc[:0],
            d[d.event == 1].iloc[:1],
            d[d.event == 1].iloc[1:],
        ]
    ),
}


def with_counted_reads(data):
    """Three partitions, and a list that gains the rows of each when it is read."""
    reads = []

    def counted(partition):
        reads.append(len(partition))
        return partition

    return CUTS["three"](data).map_partitions(counted, meta=data.iloc[:0]), reads


def histories(seed=0, subjects=70, tied=True):
    """Recurrent events. Families cut across subjects, and centres hold them."""
    data = simulate.recurrent(seed, subjects, tied).reset_index(drop=True)
    rng, size = np.random.default_rng(seed), len(data)
    return data.assign(
        grade=rng.choice(["a", "b", "c"], size),
        site=data.id % 2,
        family=rng.integers(0, 25, size),
        centre="c" + (data.id % 9).astype(str),
        w=rng.uniform(0.2, 3, size),
        count=1 + data.id % 3,
        off=rng.normal(0, 0.3, size),
    )


def followed(tied=True):
    """With deaths, marks, states, late entry, gaps, and rows that a missing value leaves out."""
    data = histories(3, 90, tied).sort_values(["id", "start"], ignore_index=True)
    rng, size = np.random.default_rng(0), len(data)
    is_first, is_last = ~data.id.duplicated(), ~data.id.duplicated(keep="last")
    data = data[is_last | ~((is_first & (data.id % 4 == 0)) | (rng.random(size) < 0.08))]
    size, is_last = len(data), ~data.id.duplicated(keep="last")
    to = pd.Series(rng.choice(["well", "ill"], size), data.index).where(data.event == 1)
    first = (data.id % 3 == 0).map({True: "ill", False: "well"})
    died = is_last & (data.id % 5 < 2)
    return data.assign(
        died=died.astype(int),
        cost=rng.integers(0, 4, size),
        to=to.mask(died, "dead").fillna("none"),
        state=to.groupby(data.id).ffill().groupby(data.id).shift().fillna(first),
        arm=data.id % 3 // 2,
        patchy=data.site.mask(rng.random(size) < 0.06),
        own=0.5 + data.id % 7 / 3,
        ward=data.id % 23,
        number=data.groupby("id").cumcount() // 2,
        length=data.stop - data.start,
    )


def assert_same(found, expected, tolerance=1e-9):
    if isinstance(expected, pd.DataFrame | pd.Series):
        check = getattr(pd.testing, f"assert_{'frame' if expected.ndim == 2 else 'series'}_equal")
        check(found, expected, rtol=tolerance, atol=1e-3 * tolerance)
    else:
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-3 * tolerance)


def assert_same_counts(found, expected):
    assert type(found) is type(expected)
    for name in ("n_rows", "n_subjects", "n_events", "time_at_risk"):
        assert_same(getattr(found, name), getattr(expected, name))


def assert_same_cox(found, expected):
    assert_same_counts(found, expected)
    for name in ("coef", "cov", "model_cov", "loglik", "loglik_null", "converged"):
        assert_same(getattr(found, name), getattr(expected, name))
    assert_same(found.tests(), expected.tests())


def assert_same_curves(found, expected):
    assert_same(found.table(), expected.table())
    assert_same(found.at(TIMES), expected.at(TIMES))
    assert_same(found.median(), expected.median())
