"""The centre member and the jumps of GDE3, against plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde._core.members import Members
from jaxde._core.random import Stream
from tests.support import Recorder, box


def undominated(values):
    return np.array([not ((values <= v).all(1) & (values < v).any(1)).any() for v in values])


def possible_centers(x, values):
    best, scaled = undominated(values), values / np.ptp(values, axis=0)
    for first in np.flatnonzero(best):
        distances = np.abs(scaled - scaled[first]).sum(axis=1)
        yield x[np.lexsort((distances, ~best))[:3]].mean(axis=0)


@jax.jit
def center_of(x, values, seed):
    members = Members(x, values.max(axis=1), objectives=values)
    return jaxde.CenterMember().position_on_a_front(members, Stream.from_key(seed).sampler(0))


@given(st.integers(0, 1000))
def test_the_center_is_the_mean_of_neighbours_on_the_best_front(seed):
    rng = np.random.default_rng(seed)
    x, along = rng.normal(size=(12, 4)), rng.random(12)
    values = np.column_stack([along, 100 * (1 - along**2)]) + (np.arange(12) % 2)[:, None] * 200
    centers = np.array([center_of(x, values, key) for key in range(12)])
    gaps = np.abs(centers[:, None] - np.array(list(possible_centers(x, values)))[None]).max(axis=2)
    assert (gaps.min(axis=1) < 1e-12).all()
    assert len(set(gaps.argmin(axis=1))) > 1


@pytest.mark.slow
def test_a_generation_has_one_center_and_a_jump_keeps_the_best_of_both():
    function, states = Recorder(lambda x: (x[0] + x[1] ** 2, x[1] ** 2 - x[0])), []
    algorithm = jaxde.GDE3(12, center=jaxde.CenterMember(), jump=jaxde.jumps.CentroidOpposition(1))
    call = {"algorithm": algorithm, "max_evals": 120}
    jaxde.pareto(function.objective, box(2), **call, callback=lambda f: states.append(f.state))
    points, values = (
        np.reshape(function.points, (10, 12, 2)),
        np.reshape(function.values, (10, 12, 2)),
    )
    assert [bool(state.jumping) for state in states[:4]] == [True, False] * 2
    for before, after, x, scores in zip(states, states[1:], points[2:], values[2:], strict=False):
        old, old_scores = np.asarray(before.population), np.asarray(before.members.objectives)
        if not before.jumping:
            assert any(np.allclose(x[-1], each) for each in possible_centers(old, old_scores))
            continue
        mirrored = 2 * old.mean(axis=0) - old
        inside = (old.min(axis=0) <= mirrored) & (mirrored <= old.max(axis=0))
        np.testing.assert_allclose(x[inside], mirrored[inside])
        pool = np.vstack([old_scores, scores])
        best = set(map(tuple, pool[undominated(pool)]))
        kept = set(map(tuple, np.asarray(after.members.objectives)))
        assert best <= kept if len(best) <= 12 else kept <= best
