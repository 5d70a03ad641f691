"""Building a variant's kernels, and launching them on torch's stream, in memory that torch owns."""

import contextlib
import functools
import importlib
import importlib.util
import math
import sys
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from ..._base import stop_if_abandoned
from ..variants import WARP_SIZE, Variant

OPTIONS: dict[str, Any] = {
    "enable_backward": False,
    "default_grid_stride": False,
    # CUDA fuses multiplications with additions. So the CPU does, and its tests show that rounding.
    "cpu_compiler_flags": "-march=native -ffp-contract=fast",
}
_ALIGNMENT = 8
_OLDEST_GPU = 75  # The CUDA toolkit in Warp compiles for none older.
_LOCK = threading.RLock()
_streams: dict[tuple[torch.device, int], Any] = {}


def kernels(variant: Variant, name: str) -> ModuleType:
    """The file ``name`` of the variant's own copy of the package `kernels`."""
    with _LOCK:
        return _kernels(variant, name)


@functools.cache
def _kernels(variant: Variant, name: str) -> ModuleType:
    package = f"{__package__}.kernels_{variant}"
    if package not in sys.modules:
        with quiet():
            wp.init()
        original = importlib.import_module(".kernels", __package__)
        spec = importlib.util.spec_from_file_location(package, original.__file__)
        assert spec is not None
        sys.modules[package] = importlib.util.module_from_spec(spec)
        vars(sys.modules[package])["VARIANT"] = variant
    module = importlib.import_module(f"{package}.{name}")
    team = variant.threads_per_point if name == "geometry" else variant.team
    wp.set_module_options(OPTIONS | {"block_dim": _block(team)}, module)
    return module


def _block(team: int) -> int:
    """On a GPU. A team is one block, and small blocks spread lone threads over the device."""
    return team if team > 1 else WARP_SIZE


@contextlib.contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Warp's settings are global, and the user's program may have its own."""
    with _LOCK:
        before = {name: getattr(wp.config, name) for name in settings}
        try:
            for name, value in settings.items():
                setattr(wp.config, name, value)
            yield
        finally:
            for name, value in before.items():
                setattr(wp.config, name, value)


def quiet() -> contextlib.AbstractContextManager[None]:
    return configured(log_level=wp.LOG_WARNING)


def require_support(device: torch.device) -> None:
    """Warp lists no device that it cannot use, and does not say why."""
    if device.type != "cuda":
        return
    with quiet():
        wp.init()
    toolkit, driver = wp.get_cuda_toolkit_version(), wp.get_cuda_driver_version()
    if toolkit is None:
        raise RuntimeError("this build of Warp has no CUDA.")
    if driver is None:
        raise RuntimeError("Warp found no NVIDIA driver.")
    if driver[0] < toolkit[0]:
        raise RuntimeError(
            f"the NVIDIA driver is for CUDA {driver[0]}.{driver[1]}, and Warp needs one for CUDA "
            f"{toolkit[0]}. Update the driver."
        )
    major, minor = torch.cuda.get_device_capability(device)
    if 10 * major + minor < _OLDEST_GPU:
        raise RuntimeError(
            f"this GPU is sm_{major}{minor}, and they need sm_{_OLDEST_GPU} or more."
        )


def current_stream(device: torch.device) -> Any:
    """Torch's, for Warp. A wrapper is kept for good, since its end unregisters the handle."""
    stream = torch.cuda.current_stream(device)
    with _LOCK:
        if (device, stream.cuda_stream) not in _streams:
            _streams[device, stream.cuda_stream] = wp.stream_from_torch(stream)
        return _streams[device, stream.cuda_stream]


def is_wide(device: torch.device) -> bool:
    """Whether to arrange work for many threads at once. The tests do that on the CPU too."""
    return device.type == "cuda"


def new_bytes(count: int, device: torch.device) -> Tensor:
    """No kernel may rely on what these hold. The tests fill them with NaN."""
    return torch.empty(count, dtype=torch.uint8, device=device)


class Launcher:
    """For one slice of a batch, of shape ``(B, n, *point)``. Each thread of a team has a row."""

    def __init__(self, variant: Variant, shape: tuple[int, ...], device: torch.device) -> None:
        self.variant, self.device, self.wide = variant, device, is_wide(device)
        self.series, self.n, self.side = shape[0], shape[1], shape[-1]
        self.target = wp.device_from_torch(device)
        with self._on_device():
            self.stream = current_stream(device) if device.type == "cuda" else None

    def size_of(self, *kinds: Any) -> int:
        return sum(layout.size for kind in kinds for layout in self._layouts(kind))

    def scratch(self, *kinds: Any) -> list[Any]:
        """Records of arrays, all cut from one tensor."""
        self._memory, self._used = new_bytes(self.size_of(*kinds), self.device), 0
        return [self._record(kind) for kind in kinds]

    def tensor(self, array: Any) -> Tensor:
        """A view of a scratch array of numbers."""
        dtype = wp.dtype_to_torch(array.dtype)
        start = (array.ptr - self._memory.data_ptr()) // dtype.itemsize
        strides = [stride // dtype.itemsize for stride in array.strides]
        return self._memory.view(dtype).as_strided(array.shape, strides, start)

    def each_series(self, kernel: Any, *arguments: Any) -> None:
        self._launch(kernel, (), self.variant.team, arguments)

    def each_point(self, kernel: Any, team: int, records: tuple[Any, ...], *others: Any) -> None:
        """The kernel takes the number of lanes after its ``records``."""
        lanes = self.n if self.wide else 1
        self._launch(kernel, (lanes,), team, (*records, lanes, *others))

    def _layouts(self, kind: Any) -> Iterator["_Layout"]:
        for name, field in _fields(kind).items():
            yield from [self._layout(kind, name)] if _is_array(field) else self._layouts(field)

    def _layout(self, kind: Any, name: str) -> "_Layout":
        """The axes are a row, its ``n + 1`` entries, and the sides of a matrix."""
        field = _fields(kind)[name]
        team = 1 if name in getattr(kind.cls, "SHARED", ()) else self.variant.team
        shape = (self.series * team, self.n + 1, self.side, self.side)[: field.ndim]
        # A GPU reads neighbouring rows at once, in whole warps. A CPU reads along one.
        warp = self.variant.series_per_warp if self.wide else 1
        extents = [team * warp * math.ceil(self.series / warp), *shape[1:]]
        inner_first = list(reversed(range(field.ndim)))
        if self.wide:
            inner_first.insert(0, inner_first.pop())
        size, strides = wp.types.type_size_in_bytes(field.dtype), [0] * field.ndim
        for axis in inner_first:
            strides[axis] = size
            size *= extents[axis]
        return _Layout(shape, strides, _ALIGNMENT * math.ceil(size / _ALIGNMENT))

    def _record(self, kind: Any) -> Any:
        record = kind()
        for name, field in _fields(kind).items():
            value = self._array(kind, name) if _is_array(field) else self._record(field)
            setattr(record, name, value)
        return record

    def _array(self, kind: Any, name: str) -> Any:
        shape, strides, size = self._layout(kind, name)
        start, dtype = self._memory.data_ptr() + self._used, _fields(kind)[name].dtype
        self._used += size
        return wp.array(ptr=start, dtype=dtype, shape=shape, strides=strides, device=self.target)

    def _on_device(self) -> contextlib.AbstractContextManager[Any]:
        """Warp would leave its device current, in place of the user's."""
        on_gpu = self.device.type == "cuda"
        return torch.cuda.device(self.device) if on_gpu else contextlib.nullcontext()

    def _launch(self, kernel: Any, lanes: tuple[int, ...], team: int, arguments: Any) -> None:
        stop_if_abandoned()
        block = _block(team) if self.device.type == "cuda" else team
        emulated = self.device.type == "cpu" and block > 1
        with configured(enable_cpu_blocks=True) if emulated else self._on_device():
            wp.launch(
                kernel,
                (*lanes, self.series * team),
                arguments,
                device=self.target,
                stream=self.stream,
                record_tape=False,
                block_dim=block,
            )


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: list[int]
    size: int  # in bytes, as the strides are


def _fields(kind: Any) -> dict[str, Any]:
    return kind.cls.__annotations__


def _is_array(field: Any) -> bool:
    return hasattr(field, "ndim")
