"""A `while_loop` that suits accelerators too.

A GPU does not decide by itself whether a loop goes on: the host reads the condition after every
iteration, and the GPU waits meanwhile. So there the condition is read once per burst of iterations.
Within a burst, an iteration that is not due changes nothing, so the outcome is the same.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

from jaxde._core.branching import any_lane
from jaxde._core.pytree import tree_where, vary_together
from jaxde._jax.cost import cost

Carry = TypeVar("Carry")

BURST = 32
# Iterations in a row need no copies of the state between them, and can share kernels.
_UNROLL, _MOST_OPERATIONS_TO_UNROLL = 4, 2_500
# Beside a larger iteration a read costs little, and the idle rest of a burst would cost more.
_MOST_OPERATIONS, _MOST_ELEMENTS = 10_000, 2e7


def repeat_while(
    goes_on: Callable[[Carry], Bool[Array, ""]],
    iterate: Callable[[Carry], Carry],
    carry: Carry,
    *,
    in_bursts: bool | None,
    unroll: bool,
) -> Carry:
    """Compute `lax.while_loop(goes_on, iterate, carry)`.

    Args:
        goes_on: Whether another iteration is due.
        iterate: One iteration.
        carry: What the first one starts from.
        in_bursts: Whether small iterations go in bursts. With None they do on every platform but
            the CPU, and the choice is made when the program is lowered.
        unroll: Whether the bursts are worth a longer compilation.
    """
    if in_bursts is False:
        return jax.lax.while_loop(goes_on, iterate, carry)
    # Both loops call these, which are then traced and batched only once.
    goes_on, iterate = jax.jit(goes_on), jax.jit(iterate)
    one_by_one = functools.partial(jax.lax.while_loop, goes_on, iterate)
    operations, elements = cost(iterate.trace(carry).jaxpr)
    if operations > _MOST_OPERATIONS or elements > _MOST_ELEMENTS:
        return one_by_one(carry)
    copies = _UNROLL if unroll and operations <= _MOST_OPERATIONS_TO_UNROLL else 1

    @jax.jit
    def if_due(carry: Carry) -> Carry:
        return vary_together(tree_where(goes_on(carry), iterate(carry), carry), carry)

    def in_a_row(carry: Carry, _: None) -> tuple[Carry, None]:
        for _copy in range(copies - 1):
            carry = if_due(carry)
        # If the last iteration's kernels could read the old state, it would have to be copied.
        return if_due(jax.lax.optimization_barrier(carry) if copies > 1 else carry), None

    @jax.named_scope("bursts")
    def bursts(carry: Carry) -> Carry:
        return jax.lax.while_loop(
            lambda carry: any_lane(goes_on(carry)),
            lambda carry: jax.lax.scan(in_a_row, carry, length=BURST // copies)[0],
            carry,
        )

    if in_bursts:
        return bursts(carry)
    return jax.lax.platform_dependent(carry, cpu=one_by_one, default=bursts)
