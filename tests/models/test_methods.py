"""A fit has the methods that are right for it, and is still of the public classes that it was."""

import re

import pytest
import riskset as rs
from answers import FITS, NEW, answers, with_states
from estimators import ANY_ROWS

pytestmark = ANY_ROWS


@pytest.mark.parametrize("name", FITS)
def test_all_that_a_fit_lists_works(trial, name):
    found = answers(FITS[name](with_states(trial)))
    assert len(found) > 5
    errors = [own for own in found.values() if isinstance(own, ValueError)]
    # All curves are of the same classes, so those without errors refuse what needs them.
    expected = "Ask the whole fit|no influence|penalised fit has no standard errors"
    # A transition that shares parameters has no likelihood of its own to diagnose.
    expected += "|without `shared`|without `baselines`"
    assert [own for own in errors if not re.search(expected, str(own))] == []


@pytest.mark.parametrize(
    "name, classes, absent, advice",
    [
        ("nelson-aalen", (rs.CurvesFit, rs.Curves), "pseudo_values", "KaplanMeier"),
        ("life table", (rs.LifeTableFit, rs.Curves), "rmst", "KaplanMeier"),
        ("cook-lawless", (rs.MeanFunctionFit, rs.CurvesFit, rs.Curves), "median", "no probability"),
        ("aalen-johansen", (rs.AalenJohansenFit, rs.Curves), "rmst", "time_in_state"),
        ("additive", (rs.AalenAdditiveFit, rs.Curves), "failure", "no survival"),
        ("cox with tt", (rs.CoxFit,), "concordance", r"with tt\(\)"),
        ("andersen-gill on gaps", (rs.RatesFit, rs.CoxFit), "mean_function", "timescale"),
        ("andersen-gill with tt", (rs.RatesFit, rs.CoxFit), "standardize", r"with tt\(\)"),
        ("ghosh-lin", (rs.RatesFit, rs.CoxFit), "survival", "mean_function"),
        ("fine-gray", (rs.FineGrayFit, rs.CoxFit), "concordance", "censoring weights"),
    ],
)
def test_a_method_that_does_not_suit_is_absent_and_says_what_to_use(
    trial, name, classes, absent, advice
):
    fit = FITS[name](with_states(trial))
    assert all(isinstance(fit, own) for own in classes)
    assert absent not in dir(fit)
    assert not hasattr(fit, absent)
    with pytest.raises(ValueError, match=advice):
        getattr(fit, absent)


def test_a_fit_is_of_no_other_models_class(trial):
    data = with_states(trial)
    for name, other in [
        ("cox", rs.RatesFit),
        ("cox", rs.Curves),
        ("turnbull", rs.CurvesFit),
        ("multi-state cox", rs.CoxFit),
        ("ghosh-lin", rs.FineGrayFit),
    ]:
        assert not isinstance(FITS[name](data), other)
    means = FITS["ghosh-lin"](data).mean_function(NEW)
    assert isinstance(means, rs.Curves)
    assert not isinstance(means, rs.CurvesFit)
