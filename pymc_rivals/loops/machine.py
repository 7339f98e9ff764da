"""Have LLVM compile a module for this processor, or for the one that Numba is set to."""

from __future__ import annotations

import weakref
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba.extending import get_cython_function_address
from scipy.special import cython_special


class Compiled:
    """The code lasts as long as this object."""

    def __init__(self, module: ir.Module, name: str) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = _machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        context = binding.create_context()
        parsed = binding.parse_assembly(str(module), context)
        parsed.verify()
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = False
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(parsed, passes)
        engine = binding.create_mcjit_compiler(parsed, machine)
        weakref.finalize(self, _release, engine, context).atexit = False
        engine.finalize_object()
        self.address: int = engine.get_function_address(name)


def _release(engine: Any, context: Any) -> None:
    """In this order. Left to the garbage collector, the context could go first, and LLVM crash."""
    engine.close()
    context.close()


def _machine() -> Any:
    """A new one each time, since the engine takes it over."""
    target, config = binding.Target.from_triple(binding.get_process_triple()), numba.config
    features = _host_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return target.create_target_machine(
        cpu=config.CPU_NAME or binding.get_host_cpu_name(),
        features=features,
        opt=2,
        reloc={"x86": "static", "ppc": "pic"}.get(target.name[:3], "default"),
        codemodel="jitdefault",
        jit=True,
    )


def _host_features() -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return ""
    for name in features:
        features[name] &= bool(numba.config.ENABLE_AVX) or not name.startswith("avx")
    return features.flatten()


@cache
def scipy_function(name: str, arguments: int) -> int:
    """The address of its version for doubles. It takes one more argument, an integer."""
    signature = f'"double ({"double, " * arguments}int __pyx_skip_dispatch)"'
    for exported, capsule in cython_special.__pyx_capi__.items():
        plain = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and signature in repr(capsule):
            return get_cython_function_address(cython_special.__name__, exported)
    raise ImportError(f"scipy.special.cython_special.{name} is not in the installed release")
