"""Seeded simulations: 95% intervals cover the truth about 95% of the time."""

import numpy as np
import pandas as pd
import riskset as rs

RUNS = 400
# Three binomial standard errors.
SLACK = 3 * np.sqrt(0.95 * 0.05 / RUNS)


def test_clustered_intervals_and_tests():
    rng = np.random.default_rng(11)
    curves = rs.KaplanMeier("Surv(entry, time, event) ~ 1", cluster="family")
    cox = rs.CoxPH("Surv(entry, time, event) ~ arm", cluster="family")
    covered = []
    for _ in range(RUNS):
        # A gamma frailty of variance 1 makes survival 1 / (1 + t) and ties relatives together.
        family = np.arange(150).repeat(4)
        fails = rng.exponential(1 / rng.gamma(1, 1, 150)[family])
        entry = rng.uniform(0, 0.5, 600) * (rng.random(600) < 0.5)
        leaves = entry + rng.uniform(0.5, 4, 600)
        data = pd.DataFrame({"entry": entry, "time": np.minimum(fails, leaves), "family": family})
        data = data.assign(event=fails < leaves, arm=family % 2)[fails > entry]
        fit = curves.fit(data)
        rows = [fit.at(1).iloc[0], fit.rmst(2).iloc[0], cox.fit(data).summary().iloc[0]]
        truths = [0.5, np.log(3), 1]
        covered.append(
            [row.lower < true < row.upper for row, true in zip(rows, truths, strict=True)]
        )
        test = rs.logrank_test("Surv(entry, time, event) ~ arm", data, "gehan", cluster="family")
        covered[-1].append(test.p_value > 0.05)
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=SLACK)
