"""The options that every kernel is compiled with, and where the result is kept."""

import hashlib
import inspect
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, cgutils, event
from numba.extending import intrinsic

from kermack import progress
from kermack.files import cache_folder

# Kernels allocate nothing, so they do without reference counting.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


def kernel_cache(*others: Path) -> Path:
    """The folder for compiled kernels, named by a hash of the sources here and in `others`.

    Numba alone misses a change in a file that is called.
    """
    paths = {*Path(__file__).parent.glob("*.py"), *others}
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    digest = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()
    return cache_folder() / "kernels" / digest[:16]


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a small part of a kernel, to be merged into its callers."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compiles a larger part of a kernel, which only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compiles a kernel that Python calls, cached on disk where a folder can be written."""
    home = Path(inspect.getfile(function)).parent
    folder = kernel_cache(*(home.glob("*.py") if home.name == "kernels" else ()))
    kernel = numba.njit(**_OPTIONS)(function)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    # Numba would fall back on the installation's own folder, where it can pick up stale code.
    if os.access(folder, os.W_OK):
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        with suppress(RuntimeError):
            kernel.enable_caching()
            kernel._cache._cache_file.__class__ = _CheckedFiles
        config.CACHE_DIR = usual
    return kernel


def kernel_address(kernel: Any, *arguments: Any) -> int:
    """The address of an entry point that returns nothing, for arguments of these types."""
    kinds = tuple(map(numba.typeof, arguments))
    if kinds not in kernel.overloads:
        kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_kernel(_: Any, address: Any, arguments: Any) -> Any:
    """Calls a `kernel_address` with a tuple of arguments of exactly its types.

    A call by name would compile the whole of that kernel again, inside the caller.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = tuple(arguments), context.call_conv
        function = convention.get_function_type(numba.types.none, kinds).as_pointer()
        callee, given = (
            builder.inttoptr(values[0], function),
            cgutils.unpack_tuple(builder, values[1]),
        )
        convention.call_function(builder, callee, numba.types.none, kinds, given)
        return context.get_dummy_value()

    return numba.types.none(address, arguments), generate


class _CheckedFiles(caching.IndexDataCacheFile):
    """Cache files that end in a checksum. A damaged one counts as missing, and is written anew.

    Numba would raise an error on a file that is cut short, and run garbled machine code.
    """

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (buffer := io.BytesIO())
        # A full disk costs only another compile.
        with suppress(OSError), super()._open_for_write(filepath) as file:
            file.write(buffer.getvalue() + hashlib.sha256(buffer.getvalue()).digest())


def _is_intact(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    size = hashlib.sha256().digest_size
    return hashlib.sha256(content[:-size]).digest() == content[-size:]


def announced(kernel: Any) -> Any:
    """Makes an entry point that takes long to compile say so when it starts to."""
    folder = kernel_cache()
    if os.access(folder, os.W_OK):
        words = "This happens once, and takes about half a minute."
    else:
        words = f"{folder} cannot be written to keep it: set KERMACK_CACHE to a folder that can."
    event.register("numba:compile", _Announcer(kernel, f"Compiling the engine. {words}"))
    return kernel


class _Announcer(event.Listener):
    def __init__(self, kernel: Any, words: str) -> None:
        self._kernel, self._words = kernel, words

    def on_start(self, begun: Any) -> None:
        if begun.data["dispatcher"] is self._kernel:
            progress.note(self._words)

    def on_end(self, ended: Any) -> None:
        pass
