"""Completes each public docstring with the parameters that mean the same everywhere.

A docstring describes only those that are its own, or that mean something else there.
"""

import inspect
import re
from collections.abc import Iterable
from typing import Any

_GLOSSARY = """
formula : str
    Such as `"Surv(time, event) ~ x"` or `"Surv(start, stop, event) ~ x"`. The right side has the
    covariates of a regression, or the groups of curves and tests. It is Python code, so never take
    one from an untrusted source.
data : table
    A pandas DataFrame, a mapping of arrays, or a polars or Arrow table. It is never changed.
newdata : table
    Rows with the columns that the formula's right side uses. A missing value gives NaN.
freq : column
    The number of identical subjects that a row stands for. It equals repeating the row.
weights : column
    Sampling or inverse-probability weights. They make the errors robust by default.
id : column
    Whose row each one is. A subject's rows must not overlap in time.
cluster : column or list of columns
    The independent units of robust errors. By default they are the subjects, or else the rows. A list
    joins nested labels.
robust : bool
    Whether the errors are a sandwich's. None leaves it to the model, and means True with `weights` or
    `cluster`.
missing : {"drop", "raise"}
    Whether a row with a missing value is left out with a warning, or is an error.
conf_level : float
    The coverage of all confidence limits.
time_tolerance : float
    Times closer than this, relative to their size, are one time. 0 turns that off.
ties : {"efron", "breslow", "discrete", "marginal"}
    The likelihood at tied event times. The last two are exact, and take no `weights`.
max_iter : int
    The most Newton steps to take.
init : list or dict
    Starting values, in order or by coefficient. With `max_iter=0`, everything is evaluated there.
firth : bool
    Whether to add Firth's penalty, which keeps every coefficient finite.
conf_type : {"log-log", "log", "plain", "logit", "arcsine"}
    The scale on which the limits are symmetric.
start_time : float
    Conditions on being event-free just before this time.
terminal : str
    A column or a condition, such as `"status == 2"`, for an event like death after which no more can
    occur. It must be on a subject's last row.
gaps : {"unobserved", "observed"}
    What the time between a subject's rows is: "unobserved" if events in it would not be seen, or
    "observed" if the subject is followed but cannot have one, as in hospital. None is the first, with a
    warning if there are gaps.
marks : column
    The size of each event, such as a count or a cost.
censoring_by : list of columns
    Their groups each have a curve of censoring, in place of the strata.
state : column
    The state that each row is in. Without it, subjects begin in "initial".
censored : value or list
    The value of the last argument of `Surv` that means no event.
cause : value
    The value of the last argument of `Surv` for the event of interest. Others compete with it.
from_state : value
    The state that the curves begin in. By default they begin in the states of those at risk at the start.
timescale : {"total", "gap"}
    Whether time runs on, or starts again at each episode.
max_episode : int
    Later episodes are left out.
by_episode : bool
    Whether each episode has its own coefficients.
cuts : list of float
    The times at which the baseline rate changes.
times : float or list of float
    The times at which to read the curves.
tau : float
    The time up to which the area is taken.
midpoint : bool
    Whether a curve that lies exactly on the level over an interval gives its middle, as R does.
scale : {"difference", "ratio"}
    How to compare. A ratio's limits and `z` are from its logarithm.
reference : value, tuple or dict
    The group to compare with. By default it is the first, unless `C(arm, ref=...)` chose another.
method : {"breslow", "efron", "kalbfleisch-prentice"}
    The estimator of the baseline hazard. By default it follows the ties.
by : column, list or dict
    A covariate or stratum, or a list of them, for a result at each value in the data. A dict gives the
    values wanted, as in `{"age": [50, 70]}`. None leaves the subjects as they are.
seed : int
    Of the simulation. The result is the same on any number of threads.
draws : int
    How many processes to simulate. A p-value p has an error of the root of p (1 - p) / draws.
per : float
    The units of time that a rate is for.
bandwidth : float
    How far the kernel reaches to each side. The default is half the follow-up, over the fifth root of
    the number of events.
conf : {"wald", "profile"}
    How the limits are found. Those of the profile likelihood may be 0 or infinite.
labels : dict
    Names to print, by column or term, and by a pair of that and one of its values:
    `{"sex": "Sex", ("sex", 1): "Men", "I(age / 10)": "Age, decades"}`. Other keys are ignored.
digits : int
    The decimals to print. A row gets more if its limits would otherwise look equal or nearly zero.
ax : matplotlib Axes
    Where to draw, or an array of them for panels. By default a new figure is made.
style : keywords
    They go to matplotlib's lines.
terms : list of str
    The coefficients that get a panel. By default all do.
x : column
    The covariate.
at : list
    The values of `x` wanted. By default they are its own if there are up to 100, and otherwise 100
    across its range.
given : dict
    The values of the other columns that `x` interacts with, one or a list for each. Categories that are
    not given take all their levels.
rows : table
    The (start, stop] rows.
start : column
    The start of each row.
stop : column
    The end of each row.
event : column or list of columns
    They stay with the last piece of a row that is cut.
X : array or DataFrame
    The covariates, as numbers with none missing. A sparse matrix is written out in full.
y : table or structured array
    A table with `time`, `event` and any `start`, an array with the columns (time, event) or
    (start, time, event), or a structured array as scikit-survival makes.
sample_weight : array
    Sampling weights.
"""

_OWN = re.compile(r"^Parameters\n-+\n(.*?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)
_LATER = re.compile(r"^(Returns|References|Examples)\n-+$|\Z", re.MULTILINE)


def _entries(text: str) -> dict[str, str]:
    found = re.findall(r"(?m)^(\w+) : (.*(?:\n    .*)*)", text)
    return dict(found)


_SHARED = _entries(_GLOSSARY)


def _complete(public: Any) -> None:
    signature = inspect.signature(public)
    parameters = [own for own in signature.parameters.values() if own.name != "self"]
    if not (public.__doc__ and parameters):
        return
    text = inspect.cleandoc(public.__doc__)
    section = _OWN.search(text)
    known = _SHARED | _entries(section[1] if section else "")
    lines = [
        f"{'**' * (own.kind is own.VAR_KEYWORD)}{own.name} : {known[own.name]}"
        for own in parameters
        if own.name in known
    ]
    later = _LATER.search(text)
    assert later is not None
    begin, end = section.span() if section else (later.start(), later.start())
    public.__doc__ = "\n\n".join(
        [text[:begin].rstrip(), "\n".join(["Parameters", "-" * 10, *lines]), text[end:]]
    ).rstrip()


def complete(names: Iterable[Any]) -> None:
    """For functions, models and the methods of classes. Users call no other class."""
    found = set()
    for public in names:
        if inspect.isfunction(public) or inspect.isfunction(getattr(public, "fit", None)):
            found.add(public)
        for owner in public.__mro__ if inspect.isclass(public) else ():
            members = vars(owner).items() if owner.__module__.startswith("riskset") else ()
            found |= {own for name, own in members if name[0] != "_" and inspect.isfunction(own)}
    for public in found:
        _complete(public)
