"""How every kernel is compiled."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias, TypeVar

import llvmlite.binding as llvm
import numba
from numba.core import event
from numba.core.codegen import get_host_cpu_features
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
    compiled, name = numba.njit(function, nogil=True, error_model="numpy", **options), function.__qualname__
    # numba names a cache's files after the function, and numbers them without a lock. On a shared disk, one kind of
    # processor could then load another's code.
    function.__qualname__ = f"{name}.{_processor()}"
    with suppress(RuntimeError):  # neither the install nor the home folder is writable
        compiled.enable_caching()
    function.__qualname__ = name
    return compiled


@cache
def _processor() -> str:
    name = numba.config.CPU_NAME or llvm.get_host_cpu_name()
    features = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
    return f"{zlib.crc32(f'{name} {features}'.encode()):08x}"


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
