"""What is timed, against whom, and the ratio that is aimed for."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    name: str
    workload: str
    # The function of this name in each contender's file makes the call.
    call: str
    peers: tuple[str, ...]
    target: float | None = None
    # The largest difference from a peer's answer, relative to the largest number in it.
    tolerance: float = 1e-5
    # Shown beside the peers but not compared with, since it does less than a public call.
    references: tuple[str, ...] = ()
    # With no peer: the case whose time this one's is a multiple of, and the most that is aimed for.
    multiple_of: tuple[str, float | None] | None = None
    # Covariates other than x0, x1 and so on, which count towards the memory bound.
    other_columns: int = 0


R, R_BARE, METS = "R survival", "R coxph.fit", "R mets"
CMPRSK, RISK_REGRESSION, GEEPACK = "R cmprsk", "R riskRegression", "R geepack"
RUST, RUST_ARRAYS = "survival (formula)", "survival (arrays)"
LIFELINES, SKSURV, COXSTREAM = "lifelines", "scikit-survival", "coxstream"
MASS, STATSMODELS = "R MASS", "statsmodels"
ADELIE, GLMNET = "adelie", "R glmnet"
COMMON = (R, RUST, RUST_ARRAYS)
EVERYONE = (*COMMON, LIFELINES, SKSURV)
COX = (*EVERYONE, COXSTREAM)
# riskset itself, with something turned off.
ONE_THREAD, AVX2, SMALL_PAGES, UNGUARDED = VARIANTS = tuple(
    f"riskset, {what}" for what in ("one thread", "AVX2", "no huge pages", "no safeguards")
)

CASES = [
    Case("cox_days", "cox_days", "cox", COX, 20, references=(R_BARE, *VARIANTS)),
    Case("cox_continuous", "cox_continuous", "cox", COX, 15, references=(R_BARE, UNGUARDED)),
    Case("cox_wide", "cox_wide", "cox", COX, 40, references=(R_BARE, ONE_THREAD, AVX2)),
    Case("recurrent", "recurrent", "andersen_gill", COMMON, 35, references=(ONE_THREAD, UNGUARDED)),
    Case("kaplan_meier", "groups", "kaplan_meier", EVERYONE, 10),
    # Packages merge near-equal times by different rules, which moves a null statistic a little.
    Case("logrank", "groups", "logrank", EVERYONE, 10, tolerance=1e-3),
    Case("ties_discrete", "ties_discrete", "discrete", (R, RUST), 500),
    Case("small", "small", "cox", COX, 1.5, tolerance=1e-4),
    # The peers stop iterating far sooner than riskset does.
    Case("net_wide", "net_wide", "lasso", (ADELIE, GLMNET, SKSURV), 2, tolerance=2e-2),
    Case("net_tall", "net_tall", "lasso", (ADELIE, GLMNET, SKSURV), 5, tolerance=2e-2),
    Case("net_100k", "net_100k", "lasso", ()),
    Case("net_wide_cv", "net_wide", "lasso_cv", (), multiple_of=("net_wide", None)),
    *(
        Case(call, "cox_days", call, (), multiple_of=("cox_days", most))
        for call, most in [
            ("evaluate", 10),
            ("evaluate_fit", 10),
            ("spline", None),
            ("time_left", None),
        ]
    ),
    Case("registry", "registry", "registry", (), other_columns=2),
    *(
        Case(call, "registry", call, (), multiple_of=("registry", most), other_columns=columns)
        for call, most, columns in [
            ("factors", 3, 4),
            ("factors_robust", None, 4),
            ("hospitals", 20, 5),
        ]
    ),
    *(Case(data, data, "cox", ()) for data in ("cox_100k", "untied_100k")),
    *(
        Case(call + suffix, data, call, (), multiple_of=(data, most))
        for data, suffix in [("cox_100k", ""), ("untied_100k", "_untied")]
        for call, most in [
            ("tt_binary", 25),
            ("tt_normal", 25),
            ("adjusted_rmst", 10),
            ("additive_robust", None),
        ]
    ),
    Case("gengamma", "cox_100k", "gengamma", (), multiple_of=("cox_100k", 25)),
    Case("discrete_1m", "cox_days", "discrete", (), multiple_of=("cox_days", 20)),
    Case("marginal_1m", "cox_days", "marginal", (), multiple_of=("cox_days", 3)),
    *(
        Case(call, "cox_days", call, (), multiple_of=("cox_days", 10))
        for call in ("dfbeta", "schoenfeld", "ph_test", "concordance", "survival_at_5_times")
    ),
    Case("cox_days_10m", "cox_days_10m", "cox", (), multiple_of=("cox_days", 13)),
    Case("text_factor", "factor", "text_factor", (), other_columns=1),
    Case("text_strata", "factor", "text_strata", ()),
    Case("text_ids", "text_ids", "text_ids", ()),
    Case("pairs", "pairs", "pairs", ()),
    # Where a peer needs over a minute for a million rows, the ratio is taken on fewer.
    Case("pwp_total", "recurrent_14k", "pwp_total", (R,), 10),
    Case("pwp_gap", "recurrent_14k", "pwp_gap", (R,), 10),
    Case("wlw", "recurrent_14k", "wlw", (R,), 10),
    Case("mean_function", "deaths_220k", "mean_function", (METS,), 10, tolerance=1e-4),
    Case("cook_lawless", "deaths_220k", "cook_lawless", (METS,), 10, tolerance=1e-4),
    Case("ghosh_lin", "deaths_14k", "ghosh_lin", (METS,), 10, tolerance=1e-3),
    Case("frailty", "recurrent_2k", "frailty", (R,), 10, tolerance=5e-3),
    *(Case(f"{call}_1m", "recurrent", call, ()) for call in ("pwp_total", "pwp_gap", "wlw")),
    Case("frailty_1m", "recurrent", "frailty", (), multiple_of=("recurrent", 6)),
    Case("recurrent_untied", "deaths_220k", "andersen_gill", ()),
    Case("ghosh_lin_1m", "deaths_220k", "ghosh_lin", (), multiple_of=("recurrent_untied", 6)),
    *(
        Case(call, "recurrent", call, ())
        for call in ("episodes", "add_covariate", "split", "check_intervals")
    ),
    # cmprsk has a variance formula of its own, and its own rule for ties in censoring weights.
    Case("incidence", "causes_1000k", "aalen_johansen", (CMPRSK, RUST), 10, tolerance=1e-4),
    Case("incidence_50k", "causes_50k", "aalen_johansen", (R, CMPRSK, RUST), 10, tolerance=1e-4),
    Case("three_states", "illness_14k", "aalen_johansen", (R, RUST), 10),
    Case("three_states_1m", "illness_220k", "aalen_johansen", ()),
    Case("multistate_cox", "illness_14k", "multistate_cox", (R, RUST), 10),
    Case("multistate_cox_1m", "illness_220k", "multistate_cox", ()),
    Case("fine_gray", "causes_5k", "fine_gray", (R, CMPRSK, RUST), 10, tolerance=5e-3),
    Case("fine_gray_1m", "causes_1000k", "fine_gray", ()),
    Case("weibull", "cox_days", "weibull", (R, RUST, LIFELINES), 10, tolerance=1e-4),
    *(
        Case(call, "recurrent", call, (), multiple_of=("recurrent", most))
        for calls, most in [
            (
                (
                    "compare",
                    "compare_area",
                    "influence",
                    "standardize",
                    "standardize_cox",
                    "pseudo_mean",
                ),
                5,
            ),
            (("band", "standardized_band"), 30),
        ]
        for call in calls
    ),
    # The peers' own influence values differ from the jackknife's by terms of order 1 / n.
    Case("g_formula", "cox_5k", "g_formula", (RISK_REGRESSION, METS), 10, tolerance=1e-3),
    Case("pseudo_rmst", "cox_20k", "pseudo_rmst", (GEEPACK,), 10, tolerance=1e-4),
    Case("negative_binomial", "recurrent", "negative_binomial", (MASS, STATSMODELS), 10),
    *(
        Case(
            call, "trial", call, (), multiple_of=("recurrent", 30 if call == "joint_frailty" else 5)
        )
        for call in (
            "event_rates",
            "marks",
            "while_alive",
            "win_ratio",
            "joint_frailty",
            "lognormal_frailty",
        )
    ),
    Case("censoring_by_1m", "trial", "censoring_by", (), multiple_of=("recurrent", 5)),
    Case("censoring_by", "deaths_14k", "censoring_by", (METS,), 10, tolerance=1e-3),
]
