"""Numba's decorators, with the options that all compiled loops share."""

import gc
import warnings

from numba import njit, types
from numba.core import event
from numba.extending import overload

from dolfinx_oaw._base import progress

# No "nnan": a NaN must survive to the residual check.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def _can_cache() -> bool:
    """Whether Numba finds a folder that it may write to."""
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        warnings.warn(
            "Numba can write no cache, so dolfinx_oaw compiles its loops anew in every run. Set "
            "NUMBA_CACHE_DIR to a folder that can be written.",
            stacklevel=1,
        )
        return False
    return True


class _Listener(event.Listener):
    """Says once that a loop of ours is not in the cache, and pauses the garbage collector for it.

    That would take a tenth of the time. Numba compiles under a lock, so one thread comes at a time.
    """

    def __init__(self) -> None:
        self._has_spoken = False
        self._paused_for: object = None

    def on_start(self, happening: event.Event) -> None:
        # All of the process's compilations come here, and not each is of a function.
        function = getattr(happening.data["dispatcher"], "py_func", None)
        if not (getattr(function, "__module__", None) or "").startswith("dolfinx_oaw."):
            return
        if not self._has_spoken and _CACHED["cache"]:
            self._has_spoken = True
            progress.announce(
                "dolfinx_oaw is compiling the loops that this problem needs. That can take half a "
                "minute, and later runs find them in a cache."
            )
        if gc.isenabled():
            self._paused_for = happening.data
            gc.disable()

    def on_end(self, happening: event.Event) -> None:
        if happening.data is self._paused_for:
            self._paused_for = None
            gc.enable()


_CACHED = {"cache": _can_cache(), "nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
event.register("numba:compile", _Listener())
compiled = njit(**_CACHED)
# For loops that allocate nothing. Numba would count references to the arrays for every row.
streaming = njit(_nrt=False, **_CACHED)
# For what only such loops call. The code that lets Python call it would take long to compile.
subroutine = njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined = njit(inline="always", **_OPTIONS)


def times(a: complex, x: complex) -> complex:
    """a x. Numba alone would make a real factor complex, and double the work."""
    return a * x


@overload(times, jit_options=_OPTIONS)
def _compile_times(a, x):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    if isinstance(a, types.Float) and isinstance(x, types.Complex):
        return lambda a, x: complex(a * x.real, a * x.imag)
    if isinstance(a, types.Complex) and isinstance(x, types.Float):
        return lambda a, x: complex(a.real * x, a.imag * x)
    return lambda a, x: a * x
