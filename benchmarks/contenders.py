"""The calls of riskset. Each method prepares what is not timed, and returns a `Timed`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from workloads import covariate_names

CHECKED_TIMES = [100.0, 1000.0, 2000.0]
REGISTER = "Surv(entry - birth, exit - birth, died) ~ smoker + bmi"
BY_ARM = "Surv(start, stop, event) ~ x0"


class Timed(NamedTuple):
    call: Callable[[], Any]
    # Picks out of the result the numbers that must agree.
    answer: Callable[[Any], Any]


def cox_formula(data: pd.DataFrame) -> str:
    times = "start, stop" if "start" in data else "time"
    return f"Surv({times}, event) ~ {' + '.join(covariate_names(data))}"


def state_outcome(data: pd.DataFrame) -> str:
    return "Surv(start, stop, to)" if "start" in data else "Surv(time, to)"


def state_formula(data: pd.DataFrame) -> str:
    return f"{state_outcome(data)} ~ {' + '.join(covariate_names(data))}"


def histories(data: pd.DataFrame) -> dict[str, str]:
    return {"id": "id", "state": "state"} if "state" in data else {}


def step_values(time: Any, values: Any) -> Any:
    return np.asarray(values)[np.searchsorted(time, CHECKED_TIMES, side="right") - 1]


def last_share(data: pd.DataFrame) -> float:
    """Of the largest penalty of a lasso path."""
    return 0.1 if data.shape[1] > len(data) else 0.01


class Riskset:
    package = "riskset"

    def __init__(self) -> None:
        import riskset

        self.rs = riskset

    def lasso(self, data: pd.DataFrame, cv: int | None = None) -> Timed:
        model = self.rs.CoxNet("Surv(time, event) ~ .", min_ratio=last_share(data), cv=cv)
        return Timed(lambda: model.fit(data), lambda fit: fit.path.iloc[-1])

    def lasso_cv(self, data: pd.DataFrame) -> Timed:
        return self.lasso(data, 5)

    def evaluate(self, data: pd.DataFrame, of_fit: bool = False) -> Timed:
        fit, times = self.rs.CoxPH(cox_formula(data)).fit(data), [200, 500, 1000, 1500, 2000]
        risks = fit if of_fit else fit.survival(data).failure().matrix(times)
        return Timed(
            lambda: self.rs.evaluate("Surv(time, event)", data, risks, times).table(),
            lambda table: table[["estimate", "std_error"]],
        )

    def evaluate_fit(self, data: pd.DataFrame) -> Timed:
        return self.evaluate(data, True)

    def spline(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.ParametricPH(cox_formula(data), "spline"), data)

    def time_left(self, data: pd.DataFrame) -> Timed:
        fit, new = self.rs.CoxPH(cox_formula(data)).fit(data), data.assign(so_far=data["time"] / 2)
        return Timed(
            lambda: fit.survival(new, start_time="so_far").at(2000),
            lambda table: table.estimate.mean(),
        )

    def _regression(self, model: Any, data: pd.DataFrame) -> Timed:
        return Timed(lambda: model.fit(data), lambda fit: [*fit.coef, *fit.se])

    def cox(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(cox_formula(data)), data)

    def _with_term(self, data: pd.DataFrame, term: str, ties: str = "efron") -> Timed:
        return self._regression(self.rs.CoxPH(f"{cox_formula(data)} + {term}", ties), data)

    def text_factor(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "centre")

    def text_strata(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "strata(centre)")

    def text_ids(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "cluster(id)")

    def pairs(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "strata(pair)", "discrete")

    def registry(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(REGISTER), data)

    def factors(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(f"{REGISTER} + region + occupation"), data)

    def factors_robust(self, data: pd.DataFrame) -> Timed:
        model = self.rs.CoxPH(f"{REGISTER} + region + occupation", robust=True)
        return self._regression(model, data)

    def hospitals(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(f"{REGISTER} + region + occupation + hospital"), data)

    def tt_binary(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "tt(x0, log)")

    def tt_normal(self, data: pd.DataFrame) -> Timed:
        return self._with_term(data, "tt(x1, log)")

    def adjusted_rmst(self, data: pd.DataFrame) -> Timed:
        model = self.rs.CoxPH(cox_formula(data))
        return Timed(
            lambda: model.fit(data).adjusted_survival("x0").rmst(2000), lambda t: t.estimate
        )

    def additive_robust(self, data: pd.DataFrame) -> Timed:
        model = self.rs.AalenAdditive(cox_formula(data), robust=True)
        return Timed(lambda: model.fit(data), lambda fit: fit.table().std_error)

    def gengamma(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.AFT(cox_formula(data), "gengamma"), data)

    def discrete(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(cox_formula(data), "discrete"), data)

    def marginal(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.CoxPH(cox_formula(data), "marginal"), data)

    def weibull(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.AFT(cox_formula(data)), data)

    def _after_fit(self, data: pd.DataFrame, call: Callable[[Any], Any]) -> Timed:
        fit = self.rs.CoxPH(cox_formula(data)).fit(data)
        return Timed(lambda: call(fit), lambda _: fit.coef)

    def dfbeta(self, data: pd.DataFrame) -> Timed:
        return self._after_fit(data, lambda fit: fit.residuals("dfbeta"))

    def schoenfeld(self, data: pd.DataFrame) -> Timed:
        return self._after_fit(data, lambda fit: fit.residuals("scaled-schoenfeld"))

    def ph_test(self, data: pd.DataFrame) -> Timed:
        return self._after_fit(data, lambda fit: fit.ph_test())

    def concordance(self, data: pd.DataFrame) -> Timed:
        return self._after_fit(data, lambda fit: fit.concordance())

    def survival_at_5_times(self, data: pd.DataFrame) -> Timed:
        return self._after_fit(data, lambda fit: fit.survival(data).matrix([1, 10, *CHECKED_TIMES]))

    def andersen_gill(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.AndersenGill(cox_formula(data), id="id"), data)

    def pwp_total(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.PWP(cox_formula(data), "id"), data)

    def pwp_gap(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.PWP(cox_formula(data), "id", "gap"), data)

    def wlw(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.WLW(cox_formula(data), "id", 3), data)

    def ghosh_lin(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.GhoshLin(cox_formula(data), "id", "death"), data)

    def frailty(self, data: pd.DataFrame) -> Timed:
        model = self.rs.SharedFrailty(cox_formula(data), "id")
        return Timed(lambda: model.fit(data), lambda fit: [*fit.coef, fit.frailty_variance])

    def lognormal_frailty(self, data: pd.DataFrame) -> Timed:
        return self._regression(
            self.rs.SharedFrailty(cox_formula(data), "id", dist="lognormal"), data
        )

    def negative_binomial(self, data: pd.DataFrame) -> Timed:
        model = self.rs.NegativeBinomial(cox_formula(data), "id")
        return Timed(lambda: model.fit(data), lambda fit: [*fit.coef, fit.dispersion, *fit.se])

    def joint_frailty(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.JointFrailty(cox_formula(data), "id", "death"), data)

    def marks(self, data: pd.DataFrame) -> Timed:
        model = self.rs.AndersenGill(cox_formula(data), "id", marks="cost")
        return self._regression(model, data.eval("cost = 1 + stop % 3"))

    def censoring_by(self, data: pd.DataFrame) -> Timed:
        model = self.rs.GhoshLin(cox_formula(data), "id", "death", censoring_by=["x0"])
        return self._regression(model, data)

    def event_rates(self, data: pd.DataFrame) -> Timed:
        return Timed(lambda: self.rs.event_rates(BY_ARM, data, id="id"), lambda t: t.estimate)

    def while_alive(self, data: pd.DataFrame) -> Timed:
        model = self.rs.MeanFunction(BY_ARM, "id", "death")
        return Timed(
            lambda: model.fit(data).while_alive().compare(CHECKED_TIMES), lambda t: t.estimate
        )

    def win_ratio(self, data: pd.DataFrame) -> Timed:
        return Timed(
            lambda: self.rs.win_ratio(BY_ARM, data, "id", "death").table(), lambda t: t.estimate
        )

    def _curve(self, model: Any, data: pd.DataFrame) -> Timed:
        def answer(table: pd.DataFrame) -> Any:
            return [step_values(table.time, table[name]) for name in ("estimate", "std_error")]

        return Timed(lambda: model.fit(data).table(), answer)

    def mean_function(self, data: pd.DataFrame) -> Timed:
        return self._curve(self.rs.MeanFunction("Surv(start, stop, event) ~ 1", "id"), data)

    def cook_lawless(self, data: pd.DataFrame) -> Timed:
        return self._curve(
            self.rs.MeanFunction("Surv(start, stop, event) ~ 1", "id", "death"), data
        )

    def aalen_johansen(self, data: pd.DataFrame) -> Timed:
        model = self.rs.AalenJohansen(f"{state_outcome(data)} ~ 1", **histories(data))

        def answer(table: pd.DataFrame) -> Any:
            last = table[table.state == table.state.iloc[-1]]
            return [step_values(last.time, last[name]) for name in ("estimate", "std_error")]

        return Timed(lambda: model.fit(data).table(), answer)

    def multistate_cox(self, data: pd.DataFrame) -> Timed:
        model = self.rs.MultiStateCox(state_formula(data), **histories(data))
        return Timed(lambda: model.fit(data), lambda fit: np.sort(fit.coef))

    def fine_gray(self, data: pd.DataFrame) -> Timed:
        model = self.rs.FineGray(state_formula(data), 1, ties="breslow")
        return Timed(lambda: model.fit(data), lambda fit: [*fit.coef, *fit.se])

    def _of_means(self, data: pd.DataFrame, call: Callable[[Any], pd.DataFrame]) -> Timed:
        """The time includes the fit, as that leaves the errors until they are asked for."""
        model = self.rs.MeanFunction("Surv(start, stop, event) ~ I(x0 > 0)", "id")
        return Timed(lambda: call(model.fit(data)), lambda table: table.sum())

    def compare(self, data: pd.DataFrame) -> Timed:
        return self._of_means(data, lambda fit: fit.compare(CHECKED_TIMES))

    def compare_area(self, data: pd.DataFrame) -> Timed:
        return self._of_means(data, lambda fit: fit.compare_area(2000))

    def influence(self, data: pd.DataFrame) -> Timed:
        return self._of_means(data, lambda fit: fit.influence(CHECKED_TIMES))

    def band(self, data: pd.DataFrame) -> Timed:
        return self._of_means(data, lambda fit: fit.band())

    def _standardized(self, model: Any, data: pd.DataFrame, call: Callable[[Any], Any]) -> Timed:
        fit = model(cox_formula(data), id="id", robust=True).fit(data)
        return Timed(
            lambda: call(fit.standardize({"x0": [0, 1]})), lambda table: table.estimate[:3]
        )

    def standardize(self, data: pd.DataFrame) -> Timed:
        return self._standardized(
            self.rs.AndersenGill, data, lambda own: own.compare(CHECKED_TIMES)
        )

    def standardize_cox(self, data: pd.DataFrame) -> Timed:
        return self._standardized(self.rs.CoxPH, data, lambda own: own.compare_area(2000))

    def standardized_band(self, data: pd.DataFrame) -> Timed:
        return self._standardized(self.rs.AndersenGill, data, lambda own: own.band())

    def pseudo_mean(self, data: pd.DataFrame) -> Timed:
        model = self.rs.PseudoRegression(cox_formula(data), CHECKED_TIMES, "mean", "log", id="id")
        return self._regression(model, data)

    def g_formula(self, data: pd.DataFrame) -> Timed:
        """The fit, and each arm's standardised risk at one time."""
        model, rows = (
            self.rs.CoxPH(f"{cox_formula(data)} + treated"),
            data.eval("treated = arm % 2"),
        )
        return Timed(
            lambda: model.fit(rows).standardize("treated").failure().at(1000),
            lambda table: [table.estimate, table.std_error],
        )

    def pseudo_rmst(self, data: pd.DataFrame) -> Timed:
        return self._regression(self.rs.PseudoRegression(cox_formula(data), 2000, "rmst"), data)

    def episodes(self, data: pd.DataFrame) -> Timed:
        subjects = (
            data.query("event == 0")
            .drop(columns=["start", "event"])
            .rename(columns={"stop": "end"})
        )
        log = (
            data.query("event == 1")[["id", "stop"]]
            .rename(columns={"stop": "day"})
            .sample(frac=1, random_state=0)
        )
        return Timed(lambda: self.rs.episodes(subjects, log, "id", "end", "day"), len)

    def add_covariate(self, data: pd.DataFrame) -> Timed:
        visits = pd.DataFrame(
            {"id": data.id, "day": (data.start + data.stop) / 2, "dose": data.stop}
        )
        visits = visits.sample(frac=1, random_state=0)
        return Timed(lambda: self.rs.add_covariate(data, visits, "id", "day", "dose", 0), len)

    def split(self, data: pd.DataFrame) -> Timed:
        return Timed(lambda: self.rs.split(data, [365, 730, 1825]), len)

    def check_intervals(self, data: pd.DataFrame) -> Timed:
        return Timed(
            lambda: self.rs.check_intervals("Surv(start, stop, event)", data, "id"),
            lambda t: len(t) + 1,
        )

    def kaplan_meier(self, data: pd.DataFrame) -> Timed:
        def answer(table: pd.DataFrame) -> Any:
            return [step_values(arm.time, arm.estimate) for _, arm in table.groupby("arm")]

        return Timed(
            lambda: self.rs.KaplanMeier("Surv(time, event) ~ arm").fit(data).table(), answer
        )

    def logrank(self, data: pd.DataFrame) -> Timed:
        return Timed(
            lambda: self.rs.logrank_test("Surv(time, event) ~ arm", data), lambda t: t.statistic
        )
