"""Type aliases."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

# Not NDArray[float64]: NumPy's stubs lose the dtype in most arithmetic.
Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = str | Sequence[str] | None
Count: TypeAlias = str | bool | None
Levels: TypeAlias = Mapping[str, Sequence[Any]] | None
