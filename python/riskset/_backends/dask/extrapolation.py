"""Hazards at new coefficients, foreseen from the last ones, so that one round can do the work of two."""

from typing import NamedTuple

import numpy as np

from ..._types import Floats

# Past this variance of the change in the linear predictor, the foreseen hazards are of no use.
_MAX_CHANGE = 0.01
# An information counts as exact if no variance that it gives can be out by more than this share.
_EXACT = 5e-10


class Evaluated(NamedTuple):
    coef: Floats
    # For each slot, the log risks of its survivors and of its events, and then the means of each.
    means: Floats
    # The information for each event, which is the covariance within a typical risk set.
    covariance: Floats

    def means_at(self, coef: Floats) -> Floats | None:
        """The log risks to second order. Hazards depend on those alone."""
        step = coef - self.coef
        if not 0 <= (change := step @ self.covariance @ step) <= _MAX_CHANGE:
            return None
        means = self.means.copy()
        by_kind = means[:, 2:].reshape(len(means), 2, -1)[:, :, : len(step)]
        means[:, :2] += (by_kind * step).sum(axis=2) + change / 2
        return means.ravel()


def is_exact(foreseen: Floats, hazards: Floats, squares: Floats, information: Floats) -> bool:
    """Hazards that are each out by a share e move the information by at most e times the squares."""
    # Those of a survivor, and of a row that fails.
    found, true = (np.append(own[::2], own[::2] - own[1::2]) for own in (foreseen, hazards))
    with np.errstate(divide="ignore", invalid="ignore"):
        error, size = np.max(np.abs(found / true - 1)), len(information)
    try:
        ratios = np.linalg.eigvals(np.linalg.solve(information, squares[:size, :size]))
    except np.linalg.LinAlgError:
        return False
    return bool(error * np.abs(ratios).max() <= _EXACT)
