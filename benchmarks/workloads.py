"""Seeded data for the benchmark."""

from functools import partial

import numpy as np
import pandas as pd


def _draw_covariates(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Every other covariate is binary, and the rest are standard normal."""
    values = rng.standard_normal((rows, count))
    values[:, ::2] = values[:, ::2] > 0
    return values


def covariate_names(data: pd.DataFrame) -> list[str]:
    return [name for name in data if name.startswith("x")]


def cohort(
    rows: int, count: int, in_days: bool = True, horizon: int = 3650, seed: int = 1
) -> pd.DataFrame:
    """Exponential times with uniform censoring, and an `arm` that has no effect."""
    rng = np.random.default_rng(seed)
    covariates = _draw_covariates(rng, rows, count)
    effects = np.linspace(-0.5, 0.5, count) / np.sqrt(max(count / 10, 1))
    fails_at = rng.exponential(np.exp(-covariates @ effects)) * horizon / 3
    leaves_at = rng.uniform(0, horizon, rows)
    seen_until = np.minimum(fails_at, leaves_at)
    return (
        pd.DataFrame(covariates)
        .add_prefix("x")
        .assign(
            time=np.ceil(seen_until) if in_days else seen_until,
            event=(fails_at <= leaves_at).astype(np.int64),
            arm=rng.integers(0, 3, rows),
        )
    )


def recurrent(subjects: int, count: int) -> pd.DataFrame:
    """Poisson events with a gamma frailty, as (start, stop] rows in days."""
    rng = np.random.default_rng(2)
    covariates = _draw_covariates(rng, subjects, count)
    follow_up = np.ceil(rng.uniform(365, 3650, subjects))
    frailty = rng.gamma(2, 0.5, subjects)
    daily_rate = frailty * np.exp(covariates @ np.linspace(-0.3, 0.3, count)) / 600
    everyone = np.arange(subjects)
    owner = everyone.repeat(rng.poisson(daily_rate * follow_up))
    day = np.ceil(rng.uniform(0, follow_up[owner] - 1))
    rows = pd.DataFrame(
        {
            "id": np.concatenate([owner, everyone]),
            "stop": np.concatenate([day, follow_up]),
            "event": np.repeat([1, 0], [len(owner), subjects]),
        }
    )
    rows = rows.drop_duplicates(["id", "stop"]).sort_values(["id", "stop"], ignore_index=True)
    rows["start"] = rows["stop"].shift(fill_value=0.0).where(rows["id"].duplicated(), 0.0)
    return rows.assign(**{f"x{k}": covariates[rows["id"], k] for k in range(count)})


def with_deaths(subjects: int, in_days: bool = False) -> pd.DataFrame:
    """`recurrent`, in which a third of follow-ups end in `death`. mets needs the ties broken."""
    rows, rng = recurrent(subjects, 10), np.random.default_rng(3)
    is_last = ~rows["id"].duplicated(keep="last")
    stop = rows["stop"] - rng.uniform(0, 0.9, len(rows)) * (not in_days)
    return rows.assign(
        start=stop.shift(fill_value=0.0).where(rows["id"].duplicated(), 0.0),
        stop=stop,
        death=(is_last & (rng.random(len(rows)) < 0.2 + 0.25 * rows["x0"])).astype(np.int64),
    )


def competing(rows: int) -> pd.DataFrame:
    """`cox_days`, with each event given one of two causes in `to`."""
    data = cohort(rows, 10)
    second = np.random.default_rng(4).random(rows) < 0.3 + 0.3 * data["x0"]
    return data.assign(to=data["event"] * (1 + second))


def illness(subjects: int) -> pd.DataFrame:
    """`recurrent`, with events that alternate between well (1) and ill (2), and some deaths (3)."""
    rows = recurrent(subjects, 10)
    state = 1 + rows.groupby("id").cumcount() % 2
    dies = np.random.default_rng(5).random(len(rows)) < 0.2 * state
    return rows.assign(state=state, to=np.where(rows["event"] == 1, 3 - state, 3 * dies))


def with_factor() -> pd.DataFrame:
    """`cox_days`, with a text column of 50 levels."""
    data = cohort(1_000_000, 10)
    levels = np.array([f"centre {k}" for k in range(50)], dtype=object)
    return data.assign(centre=levels[np.random.default_rng(6).integers(0, 50, len(data))])


def with_text_ids() -> pd.DataFrame:
    """`cox_days`, with a text id for each row."""
    return cohort(1_000_000, 10).assign(id=[f"patient {k}" for k in range(1_000_000)])


def pairs() -> pd.DataFrame:
    """A case and a control in each of 500,000 matched sets."""
    data = cohort(1_000_000, 10)
    first_is_case = data["time"].to_numpy()[::2] < data["time"].to_numpy()[1::2]
    event = np.column_stack([first_is_case, ~first_is_case]).ravel()
    return data.assign(time=1.0, event=event, pair=data.index // 2)


def registry(rows: int) -> pd.DataFrame:
    """Text ids, dates, and text factors of 20, 100 and 1,000 levels. Age is the time scale."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": [f"P{k:08}" for k in rng.permutation(rows)]})
    log_risk = np.zeros(rows)
    for name, count in {"region": 20, "occupation": 100, "hospital": 1000}.items():
        level = rng.integers(0, count, rows)
        data[name] = np.array([f"{name} {k:04}" for k in range(count)])[level]
        log_risk += rng.normal(0, 0.2, count)[level]
    smoker, bmi = rng.random(rows) < 0.3, rng.normal(26, 4, rows)
    dies_after = rng.exponential(5000 * np.exp(-log_risk - 0.5 * smoker))
    leaves_after = rng.uniform(1, 3650, rows)

    def days(count: np.ndarray) -> pd.TimedeltaIndex:
        return pd.to_timedelta(np.ceil(count), "D")

    entry = pd.Timestamp("2010-01-01") + days(rng.uniform(0, 1500, rows))
    return data.assign(
        smoker=smoker,
        bmi=bmi,
        entry=entry,
        birth=entry - days(365.25 * rng.uniform(40, 80, rows)),
        exit=entry + days(np.minimum(dies_after, leaves_after)),
        died=dies_after <= leaves_after,
    )


def omics(rows: int, columns: int) -> pd.DataFrame:
    """Columns with a common part, of which the first twenty have effects."""
    rng = np.random.default_rng(4)
    values = rng.standard_normal((rows, columns))
    values += 0.5 * rng.standard_normal((rows, 1))
    time = rng.exponential(np.exp(values[:, :20] @ np.linspace(0.6, -0.6, 20)))
    limit = rng.uniform(0, 3, rows)
    data = pd.DataFrame(values).add_prefix("x")
    return data.assign(time=np.minimum(time, limit), event=(time <= limit).astype(int)).copy()


WORKLOADS = {
    "net_wide": partial(omics, 1_000, 20_000),
    "net_tall": partial(omics, 100_000, 500),
    "net_100k": partial(omics, 200, 100_000),
    "registry": partial(registry, 1_000_000),
    "cox_100k": partial(cohort, 100_000, 10),
    "untied_100k": partial(cohort, 100_000, 10, in_days=False),
    "factor": with_factor,
    "text_ids": with_text_ids,
    "pairs": pairs,
    "cox_days_10m": partial(cohort, 10_000_000, 10),
    "recurrent_2k": partial(recurrent, 2_000, 10),
    "recurrent_14k": partial(recurrent, 14_000, 10),
    "cox_days": partial(cohort, 1_000_000, 10),
    "cox_continuous": partial(cohort, 1_000_000, 10, in_days=False),
    "cox_wide": partial(cohort, 100_000, 100),
    "recurrent": partial(recurrent, 220_000, 10),
    "trial": partial(with_deaths, 220_000, in_days=True),
    "groups": partial(cohort, 1_000_000, 1, in_days=False),
    "ties_discrete": partial(cohort, 10_000, 5, horizon=60),
    "cox_5k": partial(cohort, 5_000, 10, in_days=False),
    "cox_20k": partial(cohort, 20_000, 10),
    "small": partial(cohort, 300, 5),
}
for _subjects in (220_000, 14_000):
    WORKLOADS[f"deaths_{_subjects // 1000}k"] = partial(with_deaths, _subjects)
for _rows in (1_000_000, 50_000, 5_000):
    WORKLOADS[f"causes_{_rows // 1000}k"] = partial(competing, _rows)
for _subjects in (220_000, 14_000):
    WORKLOADS[f"illness_{_subjects // 1000}k"] = partial(illness, _subjects)
