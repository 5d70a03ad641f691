"""From any container to its `Contents`. No library is imported that the caller has not used."""

import datetime as dt
import sys
import zoneinfo
from typing import Any

import numpy as np
from torch import Tensor

from .labels import Axis, Contents, Names, pair

_PLAIN = {int, float, bool, str, np.float64, np.float32, np.int64}
_COLUMNAR = ("polars", "pyarrow", "narwhals")


def _is(x: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(x, tuple(getattr(module, kind) for kind in kinds))


def is_pandas(x: Any, *kinds: str) -> bool:
    return _is(x, "pandas", *(kinds or ("Series", "DataFrame", "Index")))


def is_raw(x: Any) -> bool:
    """Whether it is one of MNE's continuous recordings."""
    return _is(x, "mne.io.base", "BaseRaw")


def is_epochs(x: Any) -> bool:
    return _is(x, "mne.epochs", "BaseEpochs")


def is_evoked(x: Any) -> bool:
    return _is(x, "mne.evoked", "Evoked")


def is_columnar(x: Any) -> bool:
    """Whether it is of polars or Arrow."""
    return type(x).__module__.partition(".")[0] in _COLUMNAR


def is_missing(entry: Any) -> bool:
    """None, NaN, NaT, pandas' NA or a masked entry."""
    if entry is None or entry is np.ma.masked:
        return True
    return entry is getattr(sys.modules.get("pandas"), "NA", None) or bool(entry != entry)


def unpack(x: Any, name: str, point_ndim: int = 0) -> Contents:
    """In a list, the parts' last ``point_ndim`` axes are paired with the first part's."""
    if isinstance(x, Contents):
        return x
    if isinstance(x, Tensor):
        masked: Any = x
        return Contents(masked.to_tensor(np.nan) if _is(x, "torch.masked", "MaskedTensor") else x)
    if isinstance(x, list | tuple):
        return _from_list(x, name, point_ndim)
    if is_pandas(x) or _is(x, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(x)
    if _is(x, "xarray", "DataArray", "Dataset"):
        return _from_xarray(x, name)
    if is_raw(x):
        return _from_raw(x)
    if is_columnar(x):
        return _from_columns(x, name)
    return Contents(x)


def _from_list(x: Any, name: str, point_ndim: int) -> Contents:
    if set(map(type, x)) <= _PLAIN:
        return Contents(x)
    parts = [unpack(part, f"{name}[{i}]", point_ndim) for i, part in enumerate(x)]
    plain = (a.values is b and not np.ma.isMaskedArray(b) for a, b in zip(parts, x, strict=True))
    if all(plain):
        return Contents(x)
    outer = max(len(parts[0].axes) - point_ndim, 0)
    axes = (*(Axis(None, axis.name) for axis in parts[0].axes[:outer]), *parts[0].axes[outer:])
    parts = [pair(part, axes, f"{name}[{i}]", f"{name}[0]") for i, part in enumerate(parts)]
    return stack(parts, name)


def stack(parts: list[Contents], name: str) -> Contents:
    if len({part.zone is None for part in parts}) > 1:
        raise ValueError(f"{name} mixes dates with and without a time zone. Give all or none one.")
    arrays = [part.values for part in parts]
    if any(isinstance(array, Tensor) for array in arrays):
        return Contents(arrays)
    arrays = [array if np.ma.isMaskedArray(array) else _as_array(array) for array in arrays]
    if len({(array.shape, array.dtype.kind in "mM") for array in arrays}) > 1:
        return Contents([part.values for part in parts])  # The reader says what is wrong.
    values = (np.ma.stack if any(map(np.ma.isMaskedArray, arrays)) else np.stack)(arrays)
    values = values.astype(np.float64) if values.dtype.kind == "f" else values  # as for any list
    if not parts[0].axes:
        return Contents(values, (), parts[0].zone)
    common = [_common([part.axis(k) for part in parts]) for k in range(len(parts[0].axes))]
    differ = any(a.labels is not b.labels for a, b in zip(common, parts[0].axes, strict=True))
    own = tuple(part.axes for part in parts) if differ else ()
    return Contents(values, (Axis(), *common), parts[0].zone, own)


def _as_array(x: Any) -> np.ndarray:
    try:
        return np.asarray(x)
    except ValueError:
        return np.fromiter(x, object)


def _common(axes: list[Axis]) -> Axis:
    labels = axes[0].labels
    same = labels is not None and all(labels.equals(axis.labels) for axis in axes)
    return axes[0] if same else Axis(None, axes[0].name)


def _from_pandas(x: Any) -> Contents:
    pandas = sys.modules["pandas"]
    axes = tuple(map(Axis, getattr(x, "axes", ())))
    if x.ndim == 1:
        kind = getattr(x.dtype, "categories", x).dtype
        if kind.kind in "mM" or isinstance(kind, pandas.PeriodDtype):
            dates = pandas.Index(x).astype(kind)
            dates = dates.to_timestamp() if isinstance(dates, pandas.PeriodIndex) else dates
            dates = (pandas.TimedeltaIndex if kind.kind == "m" else pandas.DatetimeIndex)(dates)
            zone = getattr(dates, "tz", None)
            utc = dates if zone is None else dates.tz_convert(None)
            return Contents(utc.to_numpy(), axes, zone)
    values = x.to_numpy()
    if values.dtype == object and not isinstance(x, pandas.MultiIndex):
        values = np.where(np.asarray(x.isna()), np.nan, values)
    return Contents(values, axes)


def _from_xarray(x: Any, name: str) -> Contents:
    if not hasattr(x, "dtype"):
        raise TypeError(f"{name} is a Dataset. Pick one variable, or use {name}.to_dataarray().")
    axes = tuple(Axis(x.indexes.get(dimension), dimension) for dimension in x.dims)
    if getattr(x.dtype, "tz", None) is not None:
        return _from_pandas(x.to_index())._replace(axes=axes)
    return Contents(x.to_masked_array(copy=False) if x.dtype == object else x.to_numpy(), axes)


def _from_raw(raw: Any) -> Contents:
    """Its good channels of data, with NaN in the spans that are marked as bad."""
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    good = [name for name in kinds if name not in raw.info["bads"] and kinds[name] != "stim"]
    data = _kinds_of_data(raw)
    names = [name for name in good if kinds[name] in data] or good
    values = raw.get_data([raw.ch_names.index(name) for name in names], verbose="error").T
    if spans := _bad_spans(raw, set(names)):
        values = np.require(values, requirements="O")  # Never write to the user's own data.
        for start, stop in spans:
            values[start:stop] = np.nan
    return Contents(values, (Axis(None, "time"), Axis(Names(names))))


def _kinds_of_data(raw: Any) -> list[str]:
    try:
        return list(raw.get_channel_types(unique=True, only_data_chs=True))
    except ValueError:  # It has none.
        return []


def _bad_spans(raw: Any, channels: set[str]) -> list[list[int]]:
    """The first row of each that concerns these channels, and the row after its last."""
    marks = raw.annotations
    onsets = marks.onset - raw.first_time
    ends = (raw.time_as_index(t, use_rounding=True) for t in (onsets, onsets + marks.duration))
    return [
        [max(start, 0), max(stop, 0)]
        for start, stop, text, named in zip(*ends, marks.description, marks.ch_names, strict=True)
        if text.upper().startswith("BAD") and (not named or channels.intersection(named))
    ]


def _from_columns(x: Any, name: str) -> Contents:
    """polars and Arrow."""
    import narwhals.stable.v1 as narwhals

    if _is(x, "pyarrow", "Array"):
        x = sys.modules["pyarrow"].chunked_array([x])
    elif _is(x, "pyarrow", "RecordBatch"):
        x = sys.modules["pyarrow"].Table.from_batches([x])
    found = narwhals.from_native(x, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    if isinstance(found, narwhals.Series):
        return _from_column(found)
    if not isinstance(found, narwhals.DataFrame):
        return Contents(x.as_py() if hasattr(x, "as_py") else x)

    columns = [_from_column(column).values for column in found.iter_columns()]
    if any(column.dtype.kind not in "biuf" for column in columns):
        # A cast would turn dates into numbers.
        columns = [
            np.ma.masked_array(np.fromiter(np.asarray(column), object), np.ma.getmask(column))
            for column in columns
        ]
    values = np.ma.stack(columns, 1) if columns else np.empty(found.shape)
    return Contents(values, (Axis(), Axis(Names(found.columns))))


def _from_column(column: Any) -> Contents:
    zone = getattr(column.dtype, "time_zone", None)
    if zone is not None:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    nulls = column.is_null().to_numpy()
    if nulls.any() and column.dtype.is_integer():
        column = column.fill_null(0)  # As floats, large integers would lose digits.
    values = column.to_numpy()
    if nulls.any() and values.ndim == 1:
        values = np.ma.masked_array(values, nulls)
    return Contents(values, (), zone and _zone(zone))


def _zone(key: str) -> dt.tzinfo | None:
    return dt.datetime.strptime(key, "%z").tzinfo if key[0] in "+-" else zoneinfo.ZoneInfo(key)
