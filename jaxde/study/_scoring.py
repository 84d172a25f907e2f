"""Evaluating a problem from Python, on batches of any size."""

from typing import Any

import jax
import numpy as np

from jaxde._problem.evaluation import Scores, evaluate_on_host, traced_scores
from jaxde._problem.problem import Problem
from jaxde.study._callbacks import compiled

# Each size of batch is compiled, so there are only two.
_CHUNK = 32


class Scorer:
    """Gives the scores of flat points in the user's variables. Noise comes from `rng`."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._compiled = None if problem.on_host else compiled(_scores, problem, _CHUNK)

    def __call__(self, points: np.ndarray) -> Scores:
        if self._compiled is None:
            scores = evaluate_on_host(self._problem, points, _keys(self._key_data(len(points))))
        else:
            chunks = [self._chunk(points[at : at + _CHUNK]) for at in range(0, len(points), _CHUNK)]
            scores = Scores(*(_joined(parts, len(points)) for parts in zip(*chunks, strict=True)))
        if scores.violation is None:
            return scores
        return scores._replace(violation=np.nan_to_num(scores.violation, nan=np.inf, posinf=np.inf))

    def _chunk(self, points: np.ndarray) -> Any:
        assert self._compiled is not None
        if 1 < len(points) < _CHUNK:
            points = np.resize(points, (_CHUNK, points.shape[1]))
        return self._compiled(points, self._key_data(len(points)))

    def _key_data(self, count: int) -> np.ndarray | None:
        if not self._problem.stochastic:
            return None
        return self._rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def _keys(key_data: Any) -> jax.Array | None:
    return None if key_data is None else jax.random.wrap_key_data(key_data, impl="threefry2x32")


def _scores(problem: Problem, points: jax.Array, key_data: jax.Array | None) -> Any:
    return traced_scores(problem, points, _keys(key_data), with_constraints=True, is_decoded=True)


def _joined(parts: tuple[Any, ...], rows: int) -> Any:
    return None if parts[0] is None else np.concatenate(parts, dtype=float)[:rows]
