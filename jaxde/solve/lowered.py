"""A function in StableHLO, which another process can call without tracing it.

`jax.export` would do the same, but its outputs are committed to a device, which compiles every
loop twice. Calling it also imports SciPy's LAPACK, which takes as long as tracing DE.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func


class Lowered(NamedTuple):
    """A program, the structure of its output, and the shape, dtype and weakness of each array."""

    code: bytes
    structure: Any
    types: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]

    @classmethod
    def of(cls, function: Callable[..., Any], arrays: list[Any]) -> Self:
        """Lower `function(*arrays)`, with every constant inside the program."""
        given = map(jax.typeof, arrays)
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in given]
        traced = jax.jit(function, keep_unused=True).trace(*shapes)
        whole = mlir.LoweringParameters(hoist_constants_as_args=False)
        lowered = traced.lower(_private_parameters=whole)
        module: Any = lowered.compiler_ir()
        types = tuple((t.shape, t.dtype, t.weak_type) for t in traced.jaxpr.out_avals)
        return cls(mlir.module_to_bytecode(module), jax.tree.structure(lowered.out_info), types)

    def __call__(self, *arrays: Any) -> Any:
        """Call it under `jit`. It has no rules for `vmap` or `grad`."""
        if b"lapack" in self.code:
            # JAX loads LAPACK when it lowers a call to it.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
        return self.structure.unflatten(_call.bind(*arrays, code=self.code, types=self.types))


@functools.cache
def is_supported() -> bool:
    """Whether this version of JAX still has the interfaces that are used here."""
    try:
        example = [np.zeros(100, np.float32)]
        lowered = Lowered.of(lambda x: x + np.arange(100, dtype=np.float32), example)
        jax.jit(lambda x: lowered(x)).lower(*example)
    except Exception:
        return False
    return True


def _output_types(*inputs: Any, code: bytes, types: Any) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(shape, dtype, weak_type=weak) for shape, dtype, weak in types]


def _insert(context: Any, *inputs: Any, code: bytes, types: Any) -> Any:
    outer, inner = context.module_context, ir.Module.parse(code)
    main: Any = ir.SymbolTable(inner.operation)["main"]
    name = mlir.merge_mlir_modules(outer.module, "stored", inner, dst_symtab=outer.symbol_table)
    return func.CallOp(main.type.results, ir.FlatSymbolRefAttr.get(name), inputs).results


_call = Primitive("jaxde_lowered")
_call.multiple_results = True
_call.def_abstract_eval(_output_types)
mlir.register_lowering(_call, _insert)
