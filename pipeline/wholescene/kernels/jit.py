"""How every kernel is compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba
from numba.core import event
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)


def kernel(function: Function) -> Function:
    """Compile `function` as a serial, cached loop that releases the GIL.

    There is no fast-math: reordered sums would make a pixel depend on where its chunk starts.
    Hand tasks a plain function that calls the kernel, since a pickled kernel loses its cache.
    """
    return _compile(function)


def fused_kernel(function: Function) -> Function:
    """Like `kernel`, but free to fuse and reorder arithmetic. Run it only on cells fixed to the scene."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inline(function: Function) -> Function:
    """Compile a small helper, which allocates nothing, into the kernels that call it.

    It counts no references to its arrays: in an inner loop that costs several times the arithmetic.
    """
    return numba.njit(function, nogil=True, error_model="numpy", forceinline=True, _nrt=False)


def _compile(function: Function, **options: Any) -> Function:
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:  # neither the install nor the home folder is writable
        return numba.njit(function, nogil=True, error_model="numpy", **options)


class _CompileNotice(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.announced:
            self.announced = True
            log.info("Compiling kernels as they are first used; later runs reuse them.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
