"""Whatever holds labelled data, as one of the two kinds that the rest of the code knows: pandas and xarray objects.

Nothing here imports torch, and pandas is imported only for a value that needs it.
"""

import sys
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from torchfgp._types import ArrayLike

_BUILT_IN = (np.ndarray, list, tuple, dict, float, int, str, type(None))


@runtime_checkable
class HasLabels(Protocol):
    """A container, such as `io.Table`, that can show itself as a pandas or xarray object."""

    def labelled(self) -> Any: ...


Tabular: TypeAlias = ArrayLike | Mapping[Any, Any] | HasLabels  # an array, any frame, or columns by name


def is_pandas(value: object) -> bool:
    """Whether `value` is a pandas series or data frame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_index(value: object) -> bool:
    """Whether `value` is a pandas index."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Index)


def is_xarray(value: object) -> bool:
    """Whether `value` is an xarray `DataArray` or `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def is_dataset(value: object) -> bool:
    """Whether `value` is an xarray `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.Dataset)


def native(value: Any) -> Any:
    """A table, a record array or another library's data frame as a pandas or xarray object. All else is unchanged."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        import pandas as pd

        return pd.DataFrame(value)
    if isinstance(value, _BUILT_IN) or is_pandas(value) or is_xarray(value):
        return value
    if hasattr(type(value), "labelled") and isinstance(value, HasLabels):
        return value.labelled()
    may_be_frame = any(hasattr(type(value), name) for name in ("columns", "schema", "to_frame"))
    return _through_narwhals(value) if may_be_frame and not is_index(value) else value


def _through_narwhals(value: Any) -> Any:
    import narwhals as nw
    import pandas as pd

    found = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.Series):
        return pd.Series(_column(found), name=found.name or None)
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _column(found.get_column(name)) for name in found.columns})
    return value


def _column(series: Any) -> Any:
    """A narwhals series as pandas holds it. It goes through NumPy, so that polars needs no Arrow."""
    import narwhals as nw
    import pandas as pd

    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), series.dtype.categories)
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    return series.to_numpy()
