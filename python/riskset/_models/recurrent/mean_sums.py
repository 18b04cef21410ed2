"""What a mean function asks of its rows. Each function is a `Measure`."""

from collections.abc import Callable

import numpy as np

from ... import _core
from ..._backends.memory.cox import Inputs
from ..._data.factors import indicators
from ..._data.limits import check_memory
from ..._data.sample import Clusters, Sample
from ..._inference.hazards import mean_function
from ..._inference.influence import Linearised
from ..._types import Floats

# In place of a weight of zero, as a Cox model divides by the weights to get residuals.
_NEGLIGIBLE = 1e-100


def mean_values(sample: Sample, clusters: Clusters | None) -> tuple[Floats, Floats]:
    """The estimates and their errors, with terminal events or marks."""
    deaths = sample.extras.get("terminal", np.zeros(len(sample), dtype=bool))
    estimate, std_error = _core.mean_function(sample.rows.within(sample.groups), deaths, clusters)
    return estimate, std_error


def of_influence(
    work: Callable[[Linearised], Floats], sample: Sample, clusters: Clusters | None
) -> tuple[None, Floats]:
    rows, terminal = sample.rows.within(sample.groups), sample.extras["terminal"]
    return None, work(mean_function(rows, terminal, clusters or sample.clusters))


def group_scores(sample: Sample, clusters: Clusters | None) -> tuple[Floats, Floats]:
    """For the test of equal means, with their variance."""
    rows, groups, clusters = sample.rows, sample.groups, clusters or sample.clusters
    assert groups.codes is not None
    what, size = f"Comparing {len(groups):,} groups", len(sample) + 4 * len(rows.times)
    check_memory(16.0 * len(groups) * (size + len(groups)), what, "Use a regression instead.")
    if "terminal" in sample.extras:
        return _core.compare_means(rows.within(groups), sample.extras["terminal"], clusters)
    if rows.mark is not None:
        # The robust log-rank test is the robust score test of a Cox model, which takes marks.
        dummies = [[(own, groups.codes)] for own in indicators(len(groups))]
        if clusters.scales is not None and rows.weight is not None:
            rows = rows._replace(weight=np.where(rows.weight > 0, rows.weight, _NEGLIGIBLE))
        cox = _core.Cox(Inputs(rows, dummies, None, "breslow"))
        score = cox.evaluate(zeros := np.zeros(len(groups)), None)["score"]
        return score, cox.score_variance(zeros, clusters, None)
    sums, variance = _core.rank_sums(rows, groups.codes, len(groups), ("logrank", 0, 0), clusters)
    return sums[2], variance
