"""The private names that we use of Numba and of the standard library.

No release promises them, so they are looked up late, and their callers do without if that raises.
"""

from typing import Any

NO_REFERENCE_COUNTS = {"_nrt": False}


def set_cache(dispatcher: Any, cache: Any) -> None:
    dispatcher._cache  # noqa: B018  (raises if Numba no longer uses it)
    dispatcher._cache = cache


def cache_parts(function: Any) -> tuple[Any, Any]:
    """What takes a compiled function apart and rebuilds it, and what pickles the parts."""
    from numba.core.caching import CompileResultCacheImpl
    from numba.core.serialize import dumps

    return CompileResultCacheImpl(function), dumps


def symbols_needed(result: Any) -> list[str]:
    """What a compiled function's machine code expects to find in the process."""
    module = result.library._final_module
    names = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    return [name for name in names if not name.startswith("llvm.")]


def self_contained_compiler() -> type:
    """A Numba pipeline whose result calls its own copies of the functions that it links.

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
    """A Numba pipeline for functions that only compiled code calls.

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


def worker_count(executor: Any) -> int | None:
    return getattr(executor, "_max_workers", None)


def is_closed(executor: Any) -> bool:
    """For a Dask client, or an executor of the standard library."""
    if hasattr(executor, "get_executor"):
        return getattr(executor, "status", "running") != "running"
    return any(getattr(executor, name, None) is True for name in ("_shutdown", "_shutdown_thread"))
