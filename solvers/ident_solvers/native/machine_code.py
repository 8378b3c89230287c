"""From LLVM's text to machine code in this process, and a cache of it on disk.

Floating-point operations are never reordered or fused, so optimised and unoptimised code give the
same numbers to the last bit.
"""

import hashlib
import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

_DIGEST_SIZE = hashlib.sha256().digest_size


class MachineCode:
    """An object file that is loaded."""

    def __init__(self, object_file: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()

    def function(self, name: str, signature: Any) -> Any:
        """Return a function of a ctypes signature, which keeps this code alive."""
        function = signature(self._engine.get_function_address(name))
        function.code = self
        return function


def compiled(source: str, optimise: bool) -> bytes:
    """Return the object file of a module."""
    target, context = _target(int(optimise)), llvm.create_context()
    module = llvm.parse_assembly(source, context)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    if optimise:
        # LLVM's whole pipeline takes three times as long as these, and gains a tenth.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    object_file = bytes(target.emit_object(module))
    module.close()
    return object_file


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list every system's features.
        return "", ""


def _target(effort: int) -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, effort, relocation, jit=True)


def cached(key: bytes, build: Callable[[], bytes]) -> bytes:
    """Return the object file that `build` makes, from the disk if this machine has made it.

    It is kept beside the package, or in the user's cache if that is read-only, or else nowhere.
    """
    machine = repr((llvmlite.__version__, _processor(), llvm.get_process_triple()))
    name = hashlib.sha256(key + machine.encode()).hexdigest()[:32] + ".o"
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[_DIGEST_SIZE:]).digest() == stored[:_DIGEST_SIZE]:
                return stored[_DIGEST_SIZE:]
    object_file = build()
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            handle, draft = tempfile.mkstemp(dir=folder)
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(object_file).digest() + object_file)
            Path(draft).chmod(0o644)
            Path(draft).replace(folder / name)
            break
    return object_file


def _folders() -> Iterator[Path]:
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError, KeyError):  # A user may have no home.
        yield user_cache_path("pyomo_ident", appauthor=False)


def literal(number: float) -> str:
    """Return a double as LLVM writes it exactly."""
    return "0x" + struct.pack(">d", number).hex()
