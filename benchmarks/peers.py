"""The calls of the Python peers, each under the name that riskset's has in contenders.py."""

import os
from typing import Any

import numpy as np
import pandas as pd
from cases import ADELIE, COXSTREAM, LIFELINES, RUST, RUST_ARRAYS, SKSURV, STATSMODELS
from contenders import (
    CHECKED_TIMES,
    Riskset,
    Timed,
    cox_formula,
    last_share,
    state_formula,
    state_outcome,
    step_values,
)
from workloads import covariate_names


def _coef_and_se(fit: Any) -> Any:
    return [*fit.coefficients, *np.sqrt(np.diag(fit.var))]


def _stacked_curves(fit: Any) -> Any:
    time, survival = np.asarray(fit.time), np.asarray(fit.surv)
    cuts = np.flatnonzero(np.diff(time) < 0) + 1
    return list(map(step_values, np.split(time, cuts), np.split(survival, cuts)))


class RustFormula:
    package = "survival"

    def __init__(self) -> None:
        from survival import r

        self.r = r

    def cox(self, data: pd.DataFrame) -> Timed:
        formula = cox_formula(data)
        return Timed(lambda: self.r.coxph(formula, data), _coef_and_se)

    def discrete(self, data: pd.DataFrame) -> Timed:
        return Timed(lambda: self.r.coxph(cox_formula(data), data, ties="exact"), _coef_and_se)

    def andersen_gill(self, data: pd.DataFrame) -> Timed:
        return Timed(lambda: self.r.coxph(cox_formula(data), data, cluster="id"), _coef_and_se)

    def weibull(self, data: pd.DataFrame) -> Timed:
        return Timed(
            lambda: self.r.survreg(cox_formula(data), data),
            lambda fit: np.asarray(fit.coefficients)[: len(covariate_names(data)) + 1],
        )

    @staticmethod
    def _with_states(data: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
        data = data.assign(to=pd.Categorical(data.to.astype(str)))
        if "state" in data:
            return data.assign(state=pd.Categorical(data.state.astype(str))), {
                "id": "id",
                "istate": "state",
            }
        return data.assign(id=data.index), {"id": "id"}

    def aalen_johansen(self, data: pd.DataFrame) -> Timed:
        data, options = self._with_states(data)

        def answer(fit: Any) -> Any:
            return [
                step_values(fit.time, np.asarray(part)[:, -1]) for part in (fit.pstate, fit.std_err)
            ]

        return Timed(lambda: self.r.survfit(f"{state_outcome(data)} ~ 1", data, **options), answer)

    def multistate_cox(self, data: pd.DataFrame) -> Timed:
        data, options = self._with_states(data)
        return Timed(
            lambda: self.r.coxph(
                state_formula(data), data, ties="breslow", robust=False, **options
            ),
            lambda fit: np.sort(fit.coefficients),
        )

    def fine_gray(self, data: pd.DataFrame) -> Timed:
        """Its errors are not robust, which is to its advantage, so only coefficients are compared."""
        data, right = self._with_states(data)[0], " + ".join(covariate_names(data))

        def fit() -> Any:
            rows = self.r.finegray(state_formula(data), data, etype="1")
            return self.r.coxph(
                f"Surv(fgstart, fgstop, fgstatus) ~ {right}",
                rows,
                weights="fgwt",
                ties="breslow",
                robust=False,
            )

        return Timed(fit, lambda fit: fit.coefficients)

    def kaplan_meier(self, data: pd.DataFrame) -> Timed:
        formula = "Surv(time, event) ~ arm"
        return Timed(lambda: self.r.survfit(formula, data, conf_type="log-log"), _stacked_curves)

    def logrank(self, data: pd.DataFrame) -> Timed:
        return Timed(lambda: self.r.survdiff("Surv(time, event) ~ arm", data), lambda t: t.chisq)


class RustArrays:
    """It is handed ready arrays, which is to its advantage."""

    package = "survival"

    def __init__(self) -> None:
        from survival import regression, surv_analysis

        self.regression, self.curves = regression, surv_analysis

    @staticmethod
    def _arrays(data: pd.DataFrame, *names: str) -> list[Any]:
        covariates = np.ascontiguousarray(data[covariate_names(data)])
        return [*(data[name].to_numpy() for name in names), covariates]

    def cox(self, data: pd.DataFrame) -> Timed:
        arrays = self._arrays(data, "time", "event")
        return Timed(lambda: self.regression.coxph_fit(*arrays), _coef_and_se)

    def andersen_gill(self, data: pd.DataFrame) -> Timed:
        start, subject, *arrays = self._arrays(data, "start", "id", "stop", "event")
        return Timed(
            lambda: self.regression.coxph_fit(*arrays, entry=start, cluster=subject), _coef_and_se
        )

    def kaplan_meier(self, data: pd.DataFrame) -> Timed:
        time, event, arm, _ = self._arrays(data, "time", "event", "arm")
        return Timed(
            lambda: self.curves.survfitkm(time, event, strata=arm, conf_type="log-log"),
            _stacked_curves,
        )

    def logrank(self, data: pd.DataFrame) -> Timed:
        time, event, arm, _ = self._arrays(data, "time", "event", "arm")
        return Timed(lambda: self.curves.survdiff(time, event, arm), lambda test: test.chisq)


class Lifelines:
    package = "lifelines"

    def __init__(self) -> None:
        import lifelines.statistics

        self.lifelines = lifelines

    def cox(self, data: pd.DataFrame) -> Timed:
        used = data[[*covariate_names(data), "time", "event"]]
        return Timed(
            lambda: self.lifelines.CoxPHFitter().fit(used, "time", "event"),
            lambda fit: [*fit.params_, *fit.standard_errors_],
        )

    def weibull(self, data: pd.DataFrame) -> Timed:
        names = covariate_names(data)
        used = data[[*names, "time", "event"]]
        return Timed(
            lambda: self.lifelines.WeibullAFTFitter().fit(used, "time", "event"),
            lambda fit: fit.params_["lambda_"][["Intercept", *names]],
        )

    def kaplan_meier(self, data: pd.DataFrame) -> Timed:
        fitter = self.lifelines.KaplanMeierFitter
        return Timed(
            lambda: [fitter().fit(arm.time, arm.event) for _, arm in data.groupby("arm")],
            lambda fits: [fit.survival_function_at_times(CHECKED_TIMES) for fit in fits],
        )

    def logrank(self, data: pd.DataFrame) -> Timed:
        test = self.lifelines.statistics.multivariate_logrank_test
        return Timed(
            lambda: test(data.time, data.arm, data.event), lambda found: found.test_statistic
        )


def standardised(data: pd.DataFrame) -> tuple[Any, Any]:
    """The lasso's peers are handed these ready, which is to their advantage."""
    values = data[covariate_names(data)].to_numpy()
    return np.asfortranarray((values - values.mean(axis=0)) / values.std(axis=0)), values.std(
        axis=0
    )


class Adelie:
    package = "adelie"

    def __init__(self) -> None:
        import adelie

        self.adelie = adelie

    def lasso(self, data: pd.DataFrame) -> Timed:
        covariates, scales = standardised(data)
        time, event = (data[name].to_numpy(float) for name in ("time", "event"))
        options = {
            "intercept": False,
            "early_exit": False,
            "progress_bar": False,
            "n_threads": os.cpu_count(),
        }

        def path() -> Any:
            family = self.adelie.glm.cox(start=0 * time, stop=time, status=event)
            return self.adelie.grpnet(covariates, family, min_ratio=last_share(data), **options)

        return Timed(path, lambda state: state.betas[-1].toarray()[0] / scales)


class ScikitSurvival:
    package = "scikit-survival"

    def __init__(self) -> None:
        import sksurv.compare
        import sksurv.linear_model
        import sksurv.nonparametric
        import sksurv.util

        self.sksurv = sksurv

    def cox(self, data: pd.DataFrame) -> Timed:
        """It gives no standard errors, so only the coefficients are compared."""
        outcome = self.sksurv.util.Surv.from_dataframe("event", "time", data)
        model = self.sksurv.linear_model.CoxPHSurvivalAnalysis(ties="efron")
        return Timed(lambda: model.fit(data[covariate_names(data)], outcome), lambda fit: fit.coef_)

    def lasso(self, data: pd.DataFrame) -> Timed:
        outcome = self.sksurv.util.Surv.from_dataframe("event", "time", data)
        model = self.sksurv.linear_model.CoxnetSurvivalAnalysis(
            l1_ratio=1, alpha_min_ratio=last_share(data)
        )
        covariates, scales = standardised(data)
        return Timed(lambda: model.fit(covariates, outcome), lambda fit: fit.coef_[:, -1] / scales)

    def kaplan_meier(self, data: pd.DataFrame) -> Timed:
        estimate = self.sksurv.nonparametric.kaplan_meier_estimator
        return Timed(
            lambda: [
                estimate(a.event == 1, a.time, conf_type="log-log") for _, a in data.groupby("arm")
            ],
            lambda curves: [step_values(time, survival) for time, survival, _ in curves],
        )

    def logrank(self, data: pd.DataFrame) -> Timed:
        outcome = self.sksurv.util.Surv.from_dataframe("event", "time", data)
        return Timed(
            lambda: self.sksurv.compare.compare_survival(outcome, data.arm), lambda t: t[0]
        )


class Coxstream:
    """It is handed ready arrays, which is to its advantage."""

    package = "coxstream"

    def __init__(self) -> None:
        from coxstream import CoxStream

        self.model = CoxStream

    def cox(self, data: pd.DataFrame) -> Timed:
        time, event = data["time"].to_numpy(), data["event"].to_numpy()
        covariates = np.ascontiguousarray(data[covariate_names(data)])
        return Timed(
            lambda: self.model().fit(time, event, covariates),
            lambda fit: [*fit.coef_, *fit.standard_errors_],
        )


class Statsmodels:
    package = "statsmodels"

    def __init__(self) -> None:
        from statsmodels.discrete.discrete_model import NegativeBinomial

        self.model = NegativeBinomial

    def negative_binomial(self, data: pd.DataFrame) -> Timed:
        """It is handed each subject's count, which is to its advantage."""
        subjects, names = data.groupby("id"), covariate_names(data)
        events, time = subjects.event.sum(), subjects.stop.max()
        design = subjects[names].first().assign(one=1.0)[["one", *names]]
        return Timed(
            lambda: self.model(events, design, exposure=time).fit(method="newton", disp=0),
            lambda fit: [*fit.params, *fit.bse[:-1]],
        )


CONTENDERS = {
    "riskset": Riskset,
    RUST: RustFormula,
    RUST_ARRAYS: RustArrays,
    LIFELINES: Lifelines,
    SKSURV: ScikitSurvival,
    COXSTREAM: Coxstream,
    ADELIE: Adelie,
    STATSMODELS: Statsmodels,
}
