"""The options of the models that have states."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from ..model import Model


@dataclass(frozen=True, repr=False)
class StateOptions(Model):
    state: Hashable = None
    censored: Any = 0
