from pathlib import Path

import pandas as pd
import pytest
import riskset as rs
from estimators import ESTIMATORS


@pytest.fixture
def trial():
    """Simulated recurrent events with ties, late entry, gaps, strata, weights and clusters."""
    rows = pd.read_csv(Path(__file__).parent / "fixtures" / "trial.csv")
    return rows.assign(death=(~rows.id.duplicated(keep="last") & (rows.id % 3 == 0)).astype(int))


@pytest.fixture
def leukemia():
    return rs.datasets.load("leukemia")


@pytest.fixture(params=ESTIMATORS, ids=lambda estimator: estimator.name)
def estimator(request):
    return request.param
