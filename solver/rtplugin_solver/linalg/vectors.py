"""Sixteen numbers in single precision as one value in a compiled loop, with `+`, `-`, `*` and `/`.

A compiler makes poor vector instructions of so short a loop. LLVM splits these to suit any processor.
Numba's cache of a loop does not notice a change here: delete its `__pycache__` after one.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types

from rtplugin_solver.linalg.lanes import FLAGS, INT, LANES, intrinsic

VECTOR = ir.VectorType(ir.FloatType(), LANES)


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


vector = VectorType()


@extending.register_model(VectorType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(first, VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """A row of a contiguous array that has `LANES` columns."""
    return vector(rows, types.intp), lambda *given: given[1].load(_address(*given), align=4)


@intrinsic
def store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(rows, types.intp, vector), write


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(VECTOR(None), arguments[0], INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(INT, LANES)(None))

    return vector(types.float32), write


@intrinsic
def total(_: Any, value: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], LANES // 2
        while half:
            later = ir.VectorType(INT, LANES)([(lane + half) % LANES for lane in range(LANES)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, later)), half // 2
        return builder.extract_element(sums, INT(0))

    return types.float32(vector), write


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def applied(_: Any, first: Any, second: Any) -> Any:
        return vector(vector, vector), lambda c, builder, s, both: getattr(builder, instruction)(
            *both, flags=FLAGS
        )

    @extending.overload(operation)
    def chosen(first, second):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature
        return (lambda first, second: applied(first, second)) if first == second == vector else None


for _each in zip(
    (operator.add, operator.sub, operator.mul, operator.truediv),
    ("fadd", "fsub", "fmul", "fdiv"),
    strict=True,
):
    _define(*_each)
