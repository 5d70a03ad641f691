"""Counting what a fit asks of its device."""

from torch.utils._python_dispatch import TorchDispatchMode

WAITS = ("_local_scalar_dense", "item", "nonzero", "equal", "svd", "eigh", "masked_select")


class Operations(TorchDispatchMode):
    """``total`` counts all but views; ``waits`` those after which the host waits for the device."""

    total = waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        masks = function.__name__.startswith("index.") and any(
            index is not None and index.dtype.itemsize == 1 for index in args[1]
        )
        self.total += not function.is_view
        self.waits += masks or any(word in function.__name__ for word in WAITS)
        return function(*args, **kwargs or {})
