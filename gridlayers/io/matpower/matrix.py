"""One of a case's matrices, read by column name."""

from collections.abc import Mapping

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.matpower.calculator import Value


class Matrix:
    """The field ``name`` of a case, which has no rows if the case lacks it.

    Only the columns that are asked for are checked, so NaN may stand in any other.
    """

    def __init__(self, fields: Mapping[str, Value], name: str, columns: Mapping[str, int]) -> None:
        values = fields.get(name, np.zeros((0, 0)))
        if not isinstance(values, np.ndarray):
            raise GridError(f"mpc.{name} is not a matrix of numbers")
        limits.check_size(f"mpc.{name}", len(values), limits.MAX_COMPONENTS, "rows")
        self.name, self._columns = f"mpc.{name}", columns
        self.values = np.asarray(values, dtype=float)

    def __len__(self) -> int:
        return len(self.values)

    def has(self, column: str) -> bool:
        """Whether the matrix is wide enough to have ``column``."""
        return self.values.shape[1] >= self._columns[column]

    def column(self, column: str, *, infinite: bool = False, nan: bool = False) -> Array:
        """The numbers in ``column``, which must be finite unless ``infinite`` or ``nan`` allows."""
        if not len(self):
            return np.zeros(0)
        if not self.has(column):
            raise GridError(
                f"{self.name} has {self.values.shape[1]} columns, "
                f"and {column} should be column {self._columns[column]}"
            )
        values = self.values[:, self._columns[column] - 1]
        self.refuse(np.isnan(values) & (not nan), f"{column} is NaN")
        self.refuse(np.isinf(values) & (not infinite), f"{column} is infinite")
        return values

    def refuse(self, bad: Array, problem: str, *values: Array) -> None:
        """Raise for the first row marked in ``bad``; its ``values`` fill ``problem``."""
        if bad.any():
            row = int(bad.argmax())
            raise self.error(row, problem.format(*(f"{value[row]:.10g}" for value in values)))

    def error(self, row: int, problem: str) -> GridError:
        """An error that names a row as MATLAB counts it."""
        return GridError(f"{self.name} row {row + 1}: {problem}")
