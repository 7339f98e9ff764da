"""Have LLVM compile a module for this processor, or for the one that Numba is set to."""

from __future__ import annotations

import weakref
from typing import Any

from llvmlite import binding, ir

from ...util.private_names import processor_settings


class MachineCode:
    """A compiled LLVM function, whose ``address`` is valid for as long as this object lives."""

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
    """Close the engine before its context. In the other order, LLVM would crash."""
    engine.close()
    context.close()


def _machine() -> Any:
    """Make a target machine. Each engine needs a new one, as it takes ownership."""
    target = binding.Target.from_triple(binding.get_process_triple())
    name, features, with_avx = processor_settings()
    return target.create_target_machine(
        cpu=name or binding.get_host_cpu_name(),
        features=_host_features(with_avx) if features is None else features,
        opt=2,
        reloc={"x86": "static", "ppc": "pic"}.get(target.name[:3], "default"),
        codemodel="jitdefault",
        jit=True,
    )


def _host_features(with_avx: bool) -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return ""
    for name in features:
        features[name] &= with_avx or not name.startswith("avx")
    return features.flatten()
