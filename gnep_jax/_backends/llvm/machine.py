"""LLVM's text as machine code for this processor."""

from __future__ import annotations

import time
from collections.abc import Iterable
from functools import cache
from typing import Any

import jax

from gnep_jax._backends.llvm.assembly import UnsuitableError

_EVENT = "/gnep_jax/backend_compile_duration"  # for those who listen to JAX's compilations


@cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError) as error:
        raise UnsuitableError(f"LLVM cannot run here: {error}") from error
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _processor() -> tuple[str, str]:
    """Its name and its features."""
    try:
        return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


def _machine() -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(*_processor(), opt=2, jit=True)


def _module(text: str, machine: Any, context: Any) -> Any:
    module = _llvm().parse_assembly(text, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return module


def compiled(text: str) -> bytes:
    """An object file."""
    llvm, machine, began = _llvm(), _machine(), time.monotonic()
    # A context keeps every constant that it has seen, so each module has its own. All is closed
    # here, since the garbage collector may free a context before what lives in it, and crash.
    with (
        llvm.create_context() as context,
        _module(text, machine, context) as module,
        llvm.create_pipeline_tuning_options() as options,
        llvm.create_pass_builder(machine, options) as builder,
        llvm.create_new_module_pass_manager() as passes,
    ):
        module.verify()
        # The code is simplified as it is written, so few passes repay their time.
        passes.add_aggressive_dce_pass()
        passes.add_simplify_cfg_pass()
        passes.add_sinking_pass()
        passes.run(module, builder)
        object_file = machine.emit_object(module)
    jax.monitoring.record_event_duration_secs(_EVENT, time.monotonic() - began)
    return object_file


class MachineCode:
    """The function `run` of an object file. Its `address` is valid while this object lives."""

    def __init__(self, object_file: bytes, library: Iterable[str]) -> None:
        llvm = _llvm()
        # An engine holds on to its module, so it gets an empty one, and the code as a file.
        # That module is in the global context, which outlives every engine.
        machine = _machine()
        empty = _module("", machine, llvm.get_global_context())
        self._engine = llvm.create_mcjit_compiler(empty, machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        # LLVM would end the process over a missing function.
        if missing := [name for name in library if not llvm.address_of_symbol(name)]:
            raise UnsuitableError(f"the C library lacks {missing}")
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("run")
