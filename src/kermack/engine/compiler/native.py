"""The machine-code back end: replaces stretches of a program by calls of code from llvmlite.

It rounds exactly as the interpreter does, so the choice between them changes no result.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import groupby, pairwise
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core import codegen, config
from numba.core.compiler_lock import global_compiler_lock

from kermack.engine.compiler.llvm import function_text, is_supported, operands_of, preamble
from kermack.engine.kernels.layout import NARROW, Code, Op

# The time to compile a function grows faster than its length.
_LONGEST_STRETCH = 400
_WIDEST = 8
# Between draws, a shorter one is not worth a call.
_SHORTEST_STRETCH = 3


def to_native(code: Code, first_temporary: int, lanes: int) -> tuple[Code, object]:
    """The program for blocks of exactly `lanes`, and the owner of its machine code, to be kept."""
    width = min(lanes, _WIDEST)
    rows: list[list[int]] = []
    starts, texts = [0], list[str]()
    for first, last in pairwise(code.sections.tolist()):
        section = code.instructions[first:last].tolist()
        if not any(row[0] == Op.DRAW for row in section):
            section = [row for row in section if row[0] != Op.SETTLE]
        for stretch, stored in _stretches(section, first_temporary):
            if stored is None:
                rows += stretch
            else:
                rows.append([Op.NATIVE, len(texts), 0, 0, 0])
                texts.append(function_text(len(texts), stretch, stored, lanes, width))
        starts.append(len(rows))
    if lanes == NARROW and len(rows) > len(texts):
        raise ValueError("the interpreter cannot run a narrow block")
    engine = _compiled("\n".join([preamble(set(code.instructions[:, 0].tolist()), width), *texts]))
    with global_compiler_lock:
        for row in rows:
            if row[0] == Op.NATIVE:
                row[1] = engine.get_function_address(f"part{row[1]}")
    instructions = np.array(rows, dtype=np.int64).reshape(-1, 5)
    return code._replace(instructions=instructions, sections=np.array(starts)), engine


def _stretches(
    rows: Sequence[list[int]], first_temporary: int
) -> Iterator[tuple[list[list[int]], set[int] | None]]:
    """Each stretch, with its rows whose results must be stored, or None if it is interpreted."""
    pieces = []
    for supported, group in groupby(rows, lambda row: is_supported(row[0])):
        run = list(group)
        compiled = supported and len(run) >= min(_SHORTEST_STRETCH, len(rows))
        cuts = range(0, len(run), _LONGEST_STRETCH)
        pieces += [(run[i : i + _LONGEST_STRETCH], compiled) for i in cuts]
    found, live = [], set[int]()
    for stretch, compiled in reversed(pieces):
        stored, after, written = set(), set(live), set()
        for number, row in reversed(list(enumerate(stretch))):
            if row[0] not in (Op.CHECK, Op.SETTLE):
                if row[1] not in written and (row[1] < first_temporary or row[1] in after):
                    stored.add(number)
                written.add(row[1])
                live.discard(row[1])
            live.update(operands_of(row))
        found.append((stretch, stored if compiled else None))
    return reversed(found)


@cache
def _processor() -> tuple[str, str]:
    """The name and features that Numba compiles the interpreter for."""
    name, features = config.CPU_NAME, config.CPU_FEATURES
    return (
        llvm.get_host_cpu_name() if name is None else name,
        codegen.get_host_cpu_features() if features is None else features,
    )


@lru_cache(maxsize=16)
def _compiled(text: str) -> Any:
    """Numbers are loaded and not compiled in, so one model's code serves all its data sets."""
    name, features = _processor()
    with global_compiler_lock:
        codegen.initialize_llvm()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
        machine = target.create_target_machine(
            cpu=name, features=features, opt=1, reloc=relocation, codemodel="jitdefault", jit=True
        )
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        engine.finalize_object()
    return engine
