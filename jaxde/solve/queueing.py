"""Many runs of one `vmap` on a CPU, where those that have ended make room for others.

A plain `vmap` of the loop computes every run until the slowest has ended. That costs an accelerator
little, but on a CPU it multiplies the time of fits, whose lengths differ widely.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxde._core.branching import is_in_shard_map
from jaxde._problem.residuals import FitProblem
from jaxde.solve.loop import Run, Search
from jaxde.solve.stopping import Status

# So many runs go side by side, for so many iterations between two choices of them.
_LANES, _ITERATIONS = 128, 8


def queued(search: Search) -> Search:
    """The search, which queues the runs of a `vmap` if it is a compiled fit."""
    is_suitable = isinstance(search.problem, FitProblem) and not search.problem.on_host
    return _Queued(**vars(search)) if is_suitable else search


class _Queued(Search):
    def complete(self, run: Run) -> Run:
        if jax.default_backend() != "cpu" or is_in_shard_map():
            return super().complete(run)
        complete = jax.custom_batching.custom_vmap(Search.complete)
        complete.def_vmap(_in_a_queue)
        return complete(self, run)


def _in_a_queue(size: int, is_batched: list[Any], search: Search, run: Run) -> tuple[Run, Run]:
    def for_each(array: jax.Array, is_batched: bool) -> jax.Array:
        return array if is_batched else jnp.broadcast_to(array, (size, *array.shape))

    leaves, structure = jax.tree.flatten(search)
    own = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(is_batched[0])) if flag}

    def advance(own: dict[int, jax.Array], run: Run) -> Run:
        search = jax.tree.unflatten(structure, [own.get(*entry) for entry in enumerate(leaves)])
        until = run.state.nit + _ITERATIONS
        for phase in range(len(search.phases)):
            run = search.advance(run, phase, until, in_bursts=False)
        return run

    def turn(runs: Run) -> Run:
        # Spare lanes repeat the first run, and write the same outcome.
        (rows,) = jnp.nonzero(runs.status == Status.RUNNING, size=min(size, _LANES))
        after = jax.vmap(advance)(*jax.tree.map(lambda array: array[rows], (own, runs)))
        return jax.tree.map(lambda array, new: array.at[rows].set(new), runs, after)

    runs = jax.tree.map(for_each, run, is_batched[1])
    runs = jax.lax.while_loop(lambda runs: (runs.status == Status.RUNNING).any(), turn, runs)
    return runs, jax.tree.map(lambda _: True, runs)
