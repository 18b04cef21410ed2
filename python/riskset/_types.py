"""Names for the kinds of array that cross into Rust."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.uint32]
Flags: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

# A pandas DataFrame, a mapping of arrays, a polars or Arrow table, or for some a Dask DataFrame.
Data: TypeAlias = Any
