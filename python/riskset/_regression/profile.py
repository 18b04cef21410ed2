"""Confidence limits from the profile likelihood."""

import math
from collections.abc import Callable

# Given a coefficient's value, the log-likelihood maximised over the others, and its slope.
Profile = Callable[[float], tuple[float, float]]


def profile_limit(profile: Profile, estimate: float, top: float, step: float, z: float) -> float:
    """Where the profile has fallen by z^2 / 2, on the side of the estimate that `step` points to.

    The root of twice the fall is nearly linear, so Newton's method on it needs few fits.
    """
    near, far, distance = 0.0, math.inf, 1.0
    for _ in range(100):
        loglik, slope = profile(estimate + distance * step)
        root = math.sqrt(max(2 * (top - loglik), 0.0))
        if abs(root - z) < 1e-9 or far - near < 1e-10 * near:
            return estimate + distance * step
        near, far = (distance, far) if root < z else (near, distance)
        rate = -slope * step / root if root > 0 else 0.0
        guess = distance + (z - root) / rate if rate > 0 else math.inf
        if math.isinf(far):
            distance = min(guess, 4 * distance)
        else:
            distance = guess if near < guess < far else (near + far) / 2
    return math.copysign(math.inf, step)
