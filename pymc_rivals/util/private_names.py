"""The private names that we use of Numba, SciPy and the standard library.

No release promises them, so they are looked up late, and most callers do without if that raises.
The kernel cache is keyed on this file's content, so any edit here recompiles every kernel once.
"""

from functools import cache
from typing import Any

NO_REFERENCE_COUNTS = {"_nrt": False}


def set_cache(dispatcher: Any, cache: Any) -> None:
    dispatcher._cache  # noqa: B018  (raises if Numba no longer uses it)
    dispatcher._cache = cache


def cache_parts(function: Any) -> tuple[Any, Any]:
    """Return Numba's object that takes a compiled function apart, and its pickler of the parts."""
    from numba.core.caching import CompileResultCacheImpl
    from numba.core.serialize import dumps

    return CompileResultCacheImpl(function), dumps


def symbols_needed(result: Any) -> list[str]:
    """Return the symbols that a compiled function expects to find in the process."""
    module = result.library._final_module
    names = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    return [name for name in names if not name.startswith("llvm.")]


def self_contained_compiler() -> type:
    """Return a Numba pipeline whose result calls its own copies of the functions that it links.

    They are weak symbols, which give way to copies already in the process. Those were optimised
    apart and round differently, so a seed's draws would depend on whether the cache was warm.
    """
    from numba.core.compiler import Compiler

    class SelfContained(Compiler):
        def compile_extra(self, function: Any) -> Any:
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            library.enable_object_caching()
            self.state.library, finish = library, library._finalize_final_module

            def hide_and_finish() -> None:
                for linked in library.get_defined_functions():
                    if linked.linkage.name == "linkonce_odr":
                        linked.linkage = "internal"
                finish()

            library._finalize_final_module = hide_and_finish
            return super().compile_extra(function)

    return SelfContained


def for_linking_compiler() -> type:
    """Return a Numba pipeline for functions that only compiled code calls.

    Numba would optimise each, with all that it calls, and make machine code of it, only to do so
    again for every caller. This leaves both to the outermost one.
    """
    from numba.core.compiler import Compiler

    class ForLinking(Compiler):
        def compile_extra(self, function: Any) -> Any:
            library = self.state.targetctx.codegen().create_library(function.__qualname__)
            try:
                finish, share = library._finalize_final_module, library._get_module_for_linking
                library._finalized, library._optimize_final_module  # noqa: B018
            except AttributeError:
                return super().compile_extra(function)

            def share_and_finish() -> None:
                library._finalized = True
                share()  # which keeps a copy
                for defined in library.get_defined_functions():
                    defined.linkage = "available_externally"
                finish()

            library._optimize_final_module = lambda: None
            self.state.library, library._finalize_final_module = library, share_and_finish
            return super().compile_extra(function)

    return ForLinking


def row_view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code of ``matrix[row, start : start + length]``, for a Numba intrinsic."""
    matrix, row, start, length = args
    whole = context.make_array(signature.args[0])(context, builder, matrix)
    first = builder.add(builder.mul(row, builder.extract_value(whole.shape, 1)), start)
    return _array(context, builder, signature.return_type, builder.gep(whole.data, [first]), length)


def matrix_view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code of the start of ``matrix[row]`` as a matrix, for a Numba intrinsic."""
    matrix, row, *shape = args
    whole = context.make_array(signature.args[0])(context, builder, matrix)
    first = builder.mul(row, builder.extract_value(whole.shape, 1))
    return _array(context, builder, signature.return_type, builder.gep(whole.data, [first]), *shape)


def vector_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code of a vector with the given address and length, for a Numba intrinsic."""
    address, length = args
    data = builder.inttoptr(
        address, context.get_data_type(signature.return_type.dtype).as_pointer()
    )
    return _array(context, builder, signature.return_type, data, length)


def _array(context: Any, builder: Any, kind: Any, data: Any, *shape: Any) -> Any:
    """Generate a contiguous vector or matrix."""
    array = context.make_array(kind)(context, builder)
    size = shape[0].type(kind.dtype.bitwidth // 8)
    strides = [*(builder.mul(width, size) for width in shape[1:]), size]
    context.populate_array(
        array, data=data, shape=list(shape), strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def c_address(dispatcher: Any, signature: Any) -> int:
    """Compile a Numba function for the types ``signature``, and return its C address."""
    dispatcher.compile(signature)
    result = dispatcher.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def processor_settings() -> tuple[str | None, str | None, bool]:
    """Return Numba's ``NUMBA_CPU_NAME``, ``NUMBA_CPU_FEATURES`` and ``NUMBA_ENABLE_AVX``."""
    from numba import config

    return config.CPU_NAME, config.CPU_FEATURES, bool(config.ENABLE_AVX)


@cache
def scipy_function(name: str, arguments: int) -> int:
    """Return the address of a ``scipy.special`` function of that many doubles.

    The C function takes one more argument, an integer that Cython adds.
    """
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    signature = f'"double ({"double, " * arguments}int __pyx_skip_dispatch)"'
    for exported, capsule in cython_special.__pyx_capi__.items():
        plain = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and signature in repr(capsule):
            return get_cython_function_address(cython_special.__name__, exported)
    raise ImportError(f"scipy.special.cython_special.{name} is not in the installed release")


def fortran_function(name: str) -> int:
    """Return the address of a routine of SciPy's BLAS or LAPACK.

    Its integers have 32 or 64 bits, depending on how SciPy was built. Callers always pass the
    addresses of 64-bit ones, and set those that it writes to 0 first. That suits both, because the
    low half comes first in memory on all the processors that Numba supports.
    """
    from numba.extending import get_cython_function_address
    from scipy.linalg import cython_blas, cython_lapack

    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    return get_cython_function_address(module.__name__, name)


def worker_count(executor: Any) -> int | None:
    return getattr(executor, "_max_workers", None)


def is_closed(executor: Any) -> bool:
    """Tell whether a Dask client, or an executor of the standard library, has been shut down."""
    if hasattr(executor, "get_executor"):
        return getattr(executor, "status", "running") != "running"
    return any(getattr(executor, name, None) is True for name in ("_shutdown", "_shutdown_thread"))
