"""Compiling a search apart from the problem's functions, so that other problems can use it too.

The search is traced with an evaluator that only stands for its calls. Python then runs the pieces
between those calls, and answers each call with a small program of the problem's own.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jaxde._core.members import Members
from jaxde._core.pytree import Constant
from jaxde._core.random import Sampler
from jaxde._jax.calls import InseparableError, call_out
from jaxde._jax.compiling import Option, compiler_options
from jaxde._jax.pieces import Pieces
from jaxde._problem.chunks import chunk_size, first_scores
from jaxde._problem.constraints import Constraint
from jaxde._problem.effort import compiled_apart, rows_worth_a_read
from jaxde._problem.evaluation import as_members, traced_scores
from jaxde._problem.evaluator import NO_DERIVATIVE, Derivative, Evaluator
from jaxde._problem.layout import Layout
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import is_traced_function
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Search

# Fusing saves the calls from Python, and costs a compilation of each phase. From this many
# coordinates evaluated per phase, the calls of some ten such searches would cost more.
_WORK_WORTH_FUSING = 2.5e6
# Beyond this many variables, a generation's own work outweighs the calls.
_MOST_DIM_TO_COUNT = 30
# The points in a chunk of the objective's program: for each run, and for a whole block.
_CHUNK_PER_RUN, _MOST_CHUNK = 16, 128


def is_separable(problem: Problem) -> bool:
    """Whether a problem's functions can be compiled on their own."""
    functions = [problem.objective, *(each.function for each in problem.constraints)]
    if not all(map(is_traced_function, functions)) or jax.config.values["jax_disable_jit"]:
        return False
    # An objective that calls Python would be called for the rest of each chunk too.
    return rows_worth_a_read(problem) > 0


def suits_apart(problem: Problem, phases: int, evaluations: float) -> bool:
    """Whether to compile a search apart. It follows from counts, so that a key gives one run."""
    # A network's rollouts are a quarter slower in chunks, so all of its weights count.
    work = evaluations * (
        problem.dim if problem.stochastic else min(problem.dim, _MOST_DIM_TO_COUNT)
    )
    return work < _WORK_WORTH_FUSING * phases and is_separable(problem)


def described(problem: Problem) -> Problem:
    """What a search that is compiled apart knows of a problem."""
    function, bounds = Partial(compiled_apart), problem.bounds
    if bounds.layout.discrete is None:
        bounds = bounds.unchecked(layout=Layout.of(np.empty(bounds.dim)))
    return Problem(
        function,
        bounds,
        constraints=[Constraint(function)] * bool(problem.constraints),
        bounded=problem.bounded,
        stochastic=problem.stochastic,
        batched=problem.batched,
    ).unchecked(
        bias=problem.bias, integrality=problem.integrality, n_objectives=problem.n_objectives
    )


class Task(NamedTuple):
    """What the search asks about points: a derivative, or else their scores.

    Attributes:
        rows: The size of each run's batch, if the objective is to get those batches as they are.
            Otherwise the points of all runs are padded, and evaluated in chunks of one size.
    """

    derivative: Derivative | None
    dtype: np.dtype
    with_constraints: bool = False
    rows: int | None = None
    rows_at_once: int | None = None


class Answering(Protocol):
    """What serves a search's calls.

    Attributes:
        problem: What to fuse with the search if they cannot be apart, or None.
        room: The number of rows to which batches of points are padded.
    """

    problem: Any
    room: int

    def row_types(self, task: Task) -> Any:
        """The structure and types of the answer for one point, or None if JAX has no answer."""

    def __call__(self, task: Task, count: Array, *rows: Array) -> Sequence[Array]:
        """The leaves of the answer for the first `count` points, which may come with their keys."""


class Answers:
    """The problem's own programs, for blocks of this many runs with so many members at most."""

    def __init__(self, problem: Problem, options: tuple[Option, ...], runs: int, members: int):
        self.problem, rows = problem, runs * members
        self._chunk = min(_CHUNK_PER_RUN * runs, _MOST_CHUNK, rows)
        # Methods with populations of about one size then share the objective's program.
        self.room = self._chunk << ((rows - 1) // self._chunk).bit_length()
        self._leaves, self._structure = jax.tree.flatten(problem)
        self._options = compiler_options(options)
        self._compiled: dict[Hashable, Any] = {}
        self._types: dict[Task, Any] = {}
        self._lock = threading.Lock()

    def row_types(self, task: Task) -> Any:
        if task not in self._types:
            self._types[task] = self._traced_types(task)
        return self._types[task]

    def __call__(self, task: Task, count: Array, *rows: Array) -> Sequence[Array]:
        if (name := (task, rows[0].shape)) not in self._compiled:
            with self._lock:
                answer = kept_jit(
                    _answer,
                    self.problem,
                    static_argnums=(0, 1, 2),
                    compiler_options=self._options,
                )
                given = task, self._chunk, self._structure, self._leaves, count, *rows
                # Called directly, it spares JAX the comparison of the problem's structure.
                self._compiled[name] = answer.lower(*given).compile()
        return self._compiled[name](self._leaves, count, *rows)

    def _traced_types(self, task: Task) -> Any:
        point = jax.ShapeDtypeStruct((self.problem.dim,), task.dtype)
        if task.derivative is None:
            shapes = kept_jit(_one_score, self.problem, static_argnums=0)
            types = shapes.eval_shape(task, self.problem, point)
        else:
            try:
                types = kept_jit(task.derivative, self.problem).eval_shape(self.problem, point)
            except NO_DERIVATIVE:
                return None
        leaves, structure = jax.tree.flatten(types)
        return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


def _one_score(task: Task, problem: Problem, point: Array) -> PyTree:
    points = jnp.broadcast_to(point, (task.rows or 1, len(point)))
    keys = _keys(np.zeros((len(points), 2), np.uint32)) if problem.stochastic else None
    scores = traced_scores(problem, points, keys, task.with_constraints)
    return jax.tree.map(lambda array: array[0], scores)


def _keys(key_data: ArrayLike) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")


def _answer(
    task: Task, chunk: int, structure: Any, leaves: list[Array], count: Array, *rows: Array
) -> list[Array]:
    if task.derivative is None and task.rows is None and len(rows[0]) > chunk:
        return _computed(task, chunk, structure, leaves, count, *rows)
    # Without a loop over chunks, nothing else would skip a call that asks for no rows.
    compute = jax.jit(functools.partial(_computed, task, chunk, structure))
    types = compute.eval_shape(leaves, count, *rows)
    return jax.lax.cond(
        count > 0,
        lambda: compute(leaves, count, *rows),
        lambda: [jnp.zeros(each.shape, each.dtype) for each in types],
    )


def _computed(
    task: Task, chunk: int, structure: Any, leaves: list[Array], count: Array, *rows: Array
) -> list[Array]:
    problem, points = structure.unflatten(leaves), rows[0]
    if task.derivative is not None:
        at = functools.partial(kept_jit(task.derivative, problem), problem)
        if len(points) > 1:
            return jax.tree.leaves(jax.vmap(at)(points))
        return [array[None] for array in jax.tree.leaves(at(points[0]))]
    given = points, _keys(rows[1]) if rows[1:] else None
    if task.rows is None:
        return jax.tree.leaves(first_scores(problem, given, count, chunk, task.with_constraints))
    runs, size = len(points) // task.rows, chunk_size(problem, task.rows, task.rows_at_once)
    scores = jax.vmap(
        lambda own: first_scores(problem, own, count // runs, size, task.with_constraints), 1, 1
    )(jax.tree.map(lambda array: array.reshape(task.rows, runs, *array.shape[1:]), given))
    return [jax.lax.collapse(array, 0, 2) for array in jax.tree.leaves(scores)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _CallingOut(Evaluator):
    """Stands for the problem's programs. `asked` notes what the trace has learned about them."""

    answers: Answering
    asked: dict[Task, Any]

    def derivative(self, function: Derivative) -> Callable[[Array], PyTree] | None:
        if (types := self._types(task := Task(function, self.box.dtype))) is None:
            return None
        return lambda x: jax.tree.map(lambda array: array[0], call_out(task, types, 1, [x[None]]))

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        task, room = Task(None, points.dtype, self.with_constraints), self.answers.room
        # A batched objective may rely on its batch, and a lone point is not worth a chunk.
        if self.problem.batched or len(points) == 1:
            task, room = task._replace(rows=len(points), rows_at_once=self.rows_at_once), 0
        keys = [jax.random.key_data(rng.keys(len(points)))] if self.problem.stochastic else []
        wanted = jnp.where(self.running, jnp.minimum(count, len(points)), 0)
        scores = call_out(task, self._types(task), wanted, [points, *keys], room)
        return as_members(points, count, *scores)

    def one_at_a_time(self, *_: Any, **__: Any) -> Any:
        # Calls from Python for every point would cost more than compiling does.
        raise InseparableError

    def _types(self, task: Task) -> PyTree:
        types = self.asked[task] = self.answers.row_types(task)
        return types and types[0].unflatten(types[1])


class _Form(NamedTuple):
    """A traced search, which serves every problem that gives the same types when `asked`."""

    asked: dict[Task, Any]
    pieces: Pieces | None
    outputs: Any


class Apart:
    """Like `jit(function, static_argnums=0)` for `function(static, search, *arguments)`.

    The search holds a `described` problem. What cannot be compiled apart is fused after all, such
    as a generation that evaluates one member at a time.
    """

    def __init__(
        self, function: Callable[..., Any], answers: Answering, options: tuple[Option, ...]
    ) -> None:
        self._function, self._answers, self._options = function, answers, compiler_options(options)
        self._forms: dict[Hashable, _Form] = {}

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        _, pieces, outputs = self._form(static, arguments)
        if pieces is None:
            return self._fused(arguments[0])(
                self._function, static, self._answers.problem, *arguments
            )
        return outputs.unflatten(pieces(self._answers, jax.tree.leaves(arguments)))

    def lower(self, static: Hashable, *arguments: Any) -> list[jax.stages.Lowered]:
        if (pieces := self._form(static, arguments).pieces) is None:
            given = self._function, static, self._answers.problem, *arguments
            return [self._fused(arguments[0]).lower(*given)]
        return pieces.lower()

    def _fused(self, search: Search) -> Any:
        if (problem := self._answers.problem) is None:
            raise InseparableError
        return kept_jit(
            _joined, (search, problem), static_argnums=(0, 1), compiler_options=self._options
        )

    def _form(self, static: Hashable, arguments: tuple[Any, ...]) -> _Form:
        """An engine gives arguments of the same types whenever `static` is the same."""
        if static not in self._forms:
            find = kept_jit(_no_forms, arguments[0], static_argnums=0)
            name = self._function, static, self._answers.room, repr(self._options)
            lock, forms = find.eval_shape(name, *arguments).value
            with lock:
                if (form := next(filter(self._serves, forms), None)) is None:
                    forms.append(form := self._traced(static, arguments))
            self._forms[static] = form
        return self._forms[static]

    def _serves(self, form: _Form) -> bool:
        return all(self._answers.row_types(task) == types for task, types in form.asked.items())

    def _traced(self, static: Hashable, arguments: tuple[Any, ...]) -> _Form:
        asked: dict[Task, Any] = {}

        def calling_out(search: Search, *others: Any) -> Any:
            return self._function(static, search.replace(through=evaluator), *others)

        def evaluator(problem: Problem) -> Evaluator:
            return _CallingOut(problem, problem.space.box, answers=self._answers, asked=asked)

        try:
            closed, outputs = jax.make_jaxpr(calling_out, return_shape=True)(*arguments)
            jit = functools.partial(jax.jit, compiler_options=self._options)
            return _Form(asked, Pieces(closed, jit), jax.tree.structure(outputs))
        except InseparableError:
            if self._answers.problem is None:
                raise
            return _Form(asked, None, None)


def _no_forms(name: Hashable, *arguments: Any) -> Constant:
    """Traced by `jit`, it gives the same list again wherever JAX would use the same trace."""
    return Constant((threading.Lock(), []))


def _joined(
    function: Callable[..., Any], static: Hashable, problem: Problem, search: Search, *others: Any
) -> Any:
    return function(static, search.replace(through=lambda _: Evaluator.of(problem)), *others)
