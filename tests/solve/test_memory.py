"""Memory levels off over many problems, and sizes that cannot fit are refused at once."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.solve import kept
from tests.support import box, compilations, sphere


@pytest.mark.parametrize(
    ("options", "setting"),
    [
        ({"runs": 10**9}, "runs, which is 1,000,000,000"),
        ({"runs": range(10**9), "algorithm": jaxde.DE()}, "runs"),
        ({"algorithm": jaxde.DE(2 * 10**9), "max_evals": 2 * 10**9}, "pop_size"),
        ({"history": 10**12}, "history"),
        (
            {"bounds": jaxde.Bounds(np.zeros(10**6), 1), "algorithm": jaxde.CMAES(diagonal=False)},
            "number of variables",
        ),
    ],
)
def test_a_size_that_cannot_fit_is_refused_by_name(options, setting):
    with pytest.raises(ValueError, match=f"GB of memory.*Lower .*{setting}"):
        jaxde.minimize(sphere, **{"bounds": box(1000)} | options)


def test_so_is_a_front_of_too_many_members():
    with pytest.raises(ValueError, match="Lower pop_size, which is 1,000,000"):
        jaxde.pareto(lambda x: x, box(2), algorithm=jaxde.GDE3(10**6), max_evals=10**7)


def fit(length, **options):
    def loss(x, data):
        return jnp.sum((x[0] - data) ** 2)

    options |= {"algorithm": jaxde.DE(4), "max_evals": 8, "constraints": lambda x: x[0] - 9}
    return jaxde.minimize(loss, box(1), args=(np.ones(length),), **options)


def test_the_programs_of_earlier_problems_are_freed_unless_they_come_back(monkeypatch):
    monkeypatch.setattr(kept, "_shelves", {})
    monkeypatch.setattr(kept, "_FIRST_ROOM", 1)
    counts = []
    for length in (2, 3, 4):
        fit(length)
        gc.collect()
        counts.append(len(jax.devices()[0].client.live_executables()))
    assert counts[2] == counts[1]
    fit(3)
    with compilations() as names:
        fit(4), fit(3)
    assert not names


def test_the_data_of_a_solved_problem_is_freed():
    data = np.ones(50)
    jaxde.minimize(lambda x, y=data: sphere(x - y), box(1), algorithm=jaxde.DE(4), max_evals=8)
    alive = weakref.ref(data)
    del data
    gc.collect()
    assert alive() is None
