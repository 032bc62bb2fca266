"""Names for the array types in annotations. They tell the reader; numpy's own types cannot follow kernels."""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Records = NDArray[Any]
