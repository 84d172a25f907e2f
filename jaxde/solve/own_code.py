"""Noticing that a user's own method, initializer, jump or ranking has come to behave differently.

JAX knows a class by its identity, and would run the old program after a global variable that the
class reads has changed. So such code is traced on every call, as objectives are.
"""

from collections.abc import Hashable

import jax

from jaxde._core.pytree import Node, is_traced
from jaxde._jax import programs
from jaxde._problem.evaluator import ShapeEvaluator
from jaxde.solve.host import without_functions
from jaxde.solve.loop import Search, Setup
from jaxde.solve.stopping import StoppingRules


def traced_code(search: Search, setup: Setup) -> Hashable:
    """The program of a plan that holds a class from outside jaxde, and None for any other."""
    if not _holds_own_class(search.plan):
        return None
    problem = without_functions(search.problem) if search.problem.on_host else search.problem
    if problem.n_objectives is None:  # The first call will tell; any number shows the code.
        problem = problem.unchecked(n_objectives=2)

    def iterations(search: Search, setup: Setup) -> object:
        evaluate = ShapeEvaluator.of(search.problem)
        state = search.begin(setup, evaluate).state
        return [phase.step(phase.enter(state), evaluate) for phase in search.plan.phases(evaluate)]

    closed = jax.make_jaxpr(iterations)(Search(search.plan, problem, StoppingRules()), setup)
    values = programs.constants(closed)
    return (
        object()
        if is_traced(values)
        else (programs.program_of(closed), *map(programs.digest, values))
    )


def _holds_own_class(plan: Node) -> bool:
    def is_own(node: object) -> bool:
        return isinstance(node, Node) and type(node).__module__.partition(".")[0] != "jaxde"

    return any(map(is_own, jax.tree.leaves(plan, is_leaf=is_own)))
