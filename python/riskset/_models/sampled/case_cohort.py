"""Cox regression on a case-cohort sample. See "Sampled cohorts" in docs/methods.md."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from ..._backends.aggregated import AggregatedCohort
from ..._backends.choice import backend_for
from ..._backends.interface import Cohort
from ..._backends.memory.cohort import MemoryCohort
from ..._backends.memory.cox import Inputs, MemoryLikelihood
from ..._data.follow_up import are_continued, refuse_changes, repeats
from ..._data.frame import LeaveOut
from ..._data.held import Held
from ..._data.newdata import Coder
from ..._data.read import Covariates, Reader
from ..._data.sample import Rows, Sample
from ..._errors import (
    DataError,
    NoSuchResult,
    check_choice,
    check_count,
    counted,
    listing,
    needs_rows,
    quoted,
    warn,
)
from ..._inference.linear import predictor_of_new_rows
from ..._inference.wald import Coefficients, sandwiched
from ..._report.printout import Printout
from ..._results import table_of_tests
from ..._types import Data, Flags, Floats
from ..cox.fit import CoxFit
from ..model import Model
from ..regression.fit import announced
from ..regression.wald import WaldFit, Wording
from ..reports.lines import Equation

_WORDING = Wording("Case-cohort Cox regression", remedy="Merge levels, or take the term out.")


def _seem_split(rows: Rows, is_outside: Flags) -> bool:
    """Whether many late rows from outside the subcohort could each carry on from another such row."""
    if rows.entry is None:
        return False
    starts = np.bincount(
        rows.entry[is_outside & (rows.entry > rows.entry.min())], None, len(rows.times)
    )
    stops = np.bincount(rows.exit[is_outside & ~rows.event], None, len(rows.times))
    return bool(3 * np.minimum(starts, stops).sum() > starts.sum())


@dataclass(frozen=True)
class CaseCohortEstimates:
    coefficients: Coefficients
    coder: Coder
    # The subjects without an event, in the sample and in the cohort.
    sampled: int
    event_free: int

    def is_sound(self) -> bool:
        return self.coefficients.names == self.coder.design.names


class CaseCohortFit(WaldFit):
    """Hazard ratios whose errors allow for the cohort and for the sampling from it.

    Examples
    --------
    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung").assign(sampled=lambda rows: rows.index % 2 == 0)
    >>> fit = rs.CaseCohort("Surv(time, status == 2) ~ sex", "sampled", 228).fit(lung)
    >>> fit.summary().columns.tolist()
    ['coef', 'std_error', 'hazard_ratio', 'lower', 'upper', 'z', 'p_value']
    """

    def __init__(
        self,
        model: Any,
        cohort: Cohort,
        estimates: CaseCohortEstimates,
        rows: MemoryLikelihood | None = None,
    ) -> None:
        super().__init__(model, cohort, estimates.coefficients, _WORDING)
        self._estimates, self._likelihood = estimates, rows

    def _instead_of(self, name: str) -> str | None:
        advice = (
            f"A case-cohort fit has Wald inference alone, and no `{name}`. For curves and diagnostics, use "
            "CoxPH with the sampling `weights`, whose errors are somewhat too large."
        )
        return advice if hasattr(CoxFit, name) else None

    def _without_rows(self) -> tuple[AggregatedCohort, CaseCohortEstimates]:
        return AggregatedCohort.of(self._cohort, None), self._estimates

    def _rows(self, what: str) -> MemoryLikelihood:
        if self._likelihood is None:
            raise needs_rows(what)
        return self._likelihood

    def _held(self, what: str) -> Held:
        return self._rows(what).covariates()

    def _equations(self) -> list[Equation]:
        return [Equation(self._estimates.coder, range(len(self._fitted)), self._cohort, self._held)]

    def _footnotes(self) -> list[str]:
        return ["Counts are of the case-cohort sample.", *super()._footnotes()]

    def summary(self) -> pd.DataFrame:
        """A row for each coefficient.

        Returns
        -------
        DataFrame
            `coef`, `std_error`, `hazard_ratio` with its `lower` and `upper` limits, `z` and `p_value`.
        """
        return self._ratio_table(self.coef.index, self.coef.to_numpy(), self.se.to_numpy())

    def term_tests(self) -> pd.DataFrame:
        """For each term, the Wald test that its coefficients are zero.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`.
        """
        return table_of_tests(
            {term: self._fitted.wald_test(own) for term, own in self._fitted.terms.items()}
        )

    def predict(self, newdata: Data = None, kind: str = "linear") -> pd.Series:
        """The linear predictor x'b plus any offset, not centred.

        Parameters
        ----------
        kind : {"linear", "risk"}
            The linear predictor, or its exponential.

        Returns
        -------
        Series
            On the index of `newdata`, or else of the fitted data.
        """
        check_choice("kind", kind, ("linear", "risk"))
        coder, coef = self._estimates.coder, self._fitted.values
        if coder.design.time_functions:
            raise NoSuchResult(
                "predict() is not defined with tt(), as a row's risk then changes with time."
            )
        if newdata is None:
            return self._rows("A prediction without `newdata`").predictor(coef, kind)
        of_rows = partial(predictor_of_new_rows, coder, coef, kind)
        return cast(pd.Series, backend_for(newdata).by_rows(newdata, of_rows))

    def _printout(self) -> Printout:
        own, model = self._estimates, self._model
        facts = self._facts("") | {
            "Variance": "of both phases" + ", robust" * bool(model.robust),
            "Cohort": f"{model.cohort_size:,}, with {own.sampled:,} of {own.event_free:,} event-free sampled",
            "Ties": model.ties,
            "Limits": f"{100 * model.conf_level:g}%",
        }
        notes = [message for message, _ in self._cautions()]
        return Printout(_WORDING.title, facts, [self.summary()] * (len(self._fitted) > 0), notes)


@dataclass(frozen=True, repr=False)
class CaseCohort(Model):
    """Lin and Ying's Cox regression on every case of a cohort, and a simple random sample of all of it.

    Parameters
    ----------
    subcohort : column
        1 or True for those in the random sample, whether or not they are cases. Rows that are
        neither are left out.
    cohort_size : int
        The subjects in the whole cohort.
    ties : {"efron", "breslow"}
        The likelihood at tied event times.
    robust : bool
        Whether the cohort's own part of the variance is a sandwich, and not the inverse information.
    weights : None
        The design gives the weights.
    cluster : None
        Subjects are sampled one by one.

    References
    ----------
    Lin and Ying (1993), Journal of the American Statistical Association 88, 1341-1349.

    Examples
    --------
    >>> import riskset as rs
    >>> lung = rs.datasets.load("lung").assign(sampled=1)
    >>> fit = rs.CaseCohort("Surv(time, status == 2) ~ sex", "sampled", cohort_size=228).fit(lung)
    >>> fit.summary()[["hazard_ratio", "p_value"]].round(3)
         hazard_ratio  p_value
    sex         0.588    0.001
    """

    subcohort: Hashable = None
    cohort_size: int | None = None
    ties: str = field(default="efron", kw_only=True)
    max_iter: int = field(default=50, kw_only=True)

    _fit_type: ClassVar[type] = CaseCohortFit

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subcohort is None or not isinstance(self.subcohort, Hashable):
            raise ValueError(
                "CaseCohort needs `subcohort`, the name of the column that marks the random sample."
            )
        check_count("cohort_size", self.cohort_size, 1)
        check_count("max_iter", self.max_iter, 1)
        check_choice("ties", self.ties, ("efron", "breslow"))
        if self.weights is not None or self._request.cluster_name is not None:
            raise ValueError(
                "CaseCohort is for a simple random sample of subjects, and takes no `weights` or `cluster`. "
                "For another design, use CoxPH with those."
            )
        self._ask(allocation=self.subcohort, robust=False)

    def _cases(self, sample: Sample) -> Flags:
        """Whether each row's subject ever has the event."""
        if sample.subjects is None and are_continued(sample.rows):
            raise DataError(
                "Many rows begin just when another ends, as the rows of one subject do. Give `id`."
            )
        if sample.subjects is not None and repeats(sample):
            raise DataError(
                f"Some subjects by `{self.id}` have several events. Keep each one's rows up to the first."
            )
        subject = sample.subject_codes()[0]
        is_case: Flags = (np.bincount(subject, sample.rows.event) > 0)[subject]
        return is_case

    def _count_cases(self, data: Data) -> int:
        """Whether or not they have covariates."""
        formula = self._request.formula.with_right_side("1")
        reader = Reader(replace(self._request, formula=formula, allocation=None), data)
        return reader.frame.settle(lambda: reader.sample(())).n_events

    def _read_sample(self, data: Data) -> tuple[Sample, Covariates]:
        reader = Reader(self._request, data)
        doubts: list[bool] = []

        def build() -> tuple[Sample, Covariates]:
            sample = reader.sample(())
            allotted = sample.categories["allocation"]
            if odd := [own for own in allotted.levels.tolist() if own not in (0, 1)]:
                raise DataError(
                    f"`{self.subcohort}` must be 0/1 or True/False, and has {listing(odd)}. Recode it."
                )
            refuse_changes(
                sample, self.id, {self.subcohort: allotted.codes}, "A subject is sampled whole"
            )
            if sample.n_subjects > cast(int, self.cohort_size):
                raise DataError(
                    f"cohort_size is {self.cohort_size:,}, and the data alone have {sample.n_subjects:,} "
                    "subjects. Give the size of the whole cohort."
                )
            is_sampled = np.array(allotted.levels.tolist(), dtype=bool)[allotted.codes]
            doubts.append(sample.subjects is None and _seem_split(sample.rows, ~is_sampled))
            if (outside := ~is_sampled & ~self._cases(sample)).any():
                raise LeaveOut(outside, "neither a case nor in the subcohort")
            return sample, reader.covariates(sample)

        found = reader.finish(build)
        has_missing = any(own.missing for own in reader.frame.omissions())
        if has_missing and (lost := self._count_cases(data) - found[0].n_events):
            warn(
                f"Leaving out {counted(lost, 'case')} for missing values can bias the result, as the "
                "estimator needs every case. Fill those values in."
            )
        if doubts[0]:
            warn(
                "Many rows begin just when another ends. Each counts as a subject, so if some subjects "
                "have several, give `id`."
            )
        return found

    def fit(self, data: Data) -> CaseCohortFit:
        """Maximise the partial likelihood, with those who have no event weighted up to the cohort's.

        Returns
        -------
        CaseCohortFit
            The estimates. The model itself stays as it was.
        """
        sample, covariates = self._read_sample(data)
        self._request.require_events(sample.rows)
        is_case, design = self._cases(sample), covariates.coder.design
        sampled = sample.n_subjects - sample.n_events
        event_free = cast(int, self.cohort_size) - sample.n_events
        if sampled < min(2, event_free):
            raise DataError(
                f"`{self.subcohort}` marks {sampled} without an event, who cannot stand "
                "for the cohort. Check it."
            )
        weight = np.where(is_case, 1.0, event_free / max(sampled, 1))
        sample = replace(sample, rows=sample.rows._replace(weight=weight))
        cohort = MemoryCohort(sample, False, covariates.levels())
        rows = MemoryLikelihood(cohort, covariates, Inputs.of(sample, covariates, self.ties))
        try:
            maximum, estimable, _ = rows.maximise(None, self.max_iter, False)
        except OverflowError:
            raise DataError(
                f"The likelihood overflows. Rescale the largest of {quoted(design.names)}."
            ) from None
        terms = design.columns_by_term()
        fitted = Coefficients.of(design.names, terms, maximum, estimable, None)
        cov = self._variance(rows, fitted, is_case, sampled / max(event_free, 1))
        estimates = CaseCohortEstimates(
            replace(fitted, cov=cov, is_robust=True), covariates.coder, sampled, event_free
        )
        return announced(CaseCohortFit(self, cohort, estimates, rows))

    def _variance(
        self, rows: MemoryLikelihood, fitted: Coefficients, is_case: Flags, share: float
    ) -> Floats:
        """That of the whole cohort's estimate, and that of drawing a `share` of the event-free."""
        sample, (subject, example) = rows.sample, rows.sample.subject_codes()
        by_row = rows.held.score_residuals(fitted.values)
        scores = np.array([np.bincount(subject, own) for own in by_row.T]).reshape(
            len(fitted), len(example)
        )
        copies = np.ones(len(example)) if sample.rows.freq is None else sample.rows.freq[example]
        cov, is_drawn = fitted.model_cov, ~is_case[example]
        if self.robust:
            cov = sandwiched(
                cov, scores * sample.rows.weighted(np.ones(len(sample)))[example] @ scores.T
            )
        if is_drawn.any() and len(fitted):
            spread = (
                scores[:, is_drawn] - np.average(scores[:, is_drawn], 1, copies[is_drawn])[:, None]
            )
            cov = cov + sandwiched(
                fitted.model_cov, (1 - share) / share**2 * spread * copies[is_drawn] @ spread.T
            )
        return cov
