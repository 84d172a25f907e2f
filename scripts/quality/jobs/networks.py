"""Train networks with the default, and with evosax's methods at their best settings of a grid.

    python scripts/quality/jobs/networks.py [TASK ...]

A gain is how far the mean loss over 512 new episodes falls below that of the first weights. A
peer's settings are chosen on one seed, and then all run on the same other seeds.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import PGPE, Open_ES, Sep_CMA_ES
from tasks import TASKS, Weights, first_weights

import jaxde

POPULATION, SEEDS = 64, (1, 2, 3)
SIGMAS, RATES = (0.05, 0.15, 0.4), (0.01, 0.03, 0.1)
GRIDS = {
    Open_ES: list(itertools.product(SIGMAS, RATES)),
    PGPE: list(itertools.product(SIGMAS, RATES)),
    Sep_CMA_ES: [(sigma, 0.0) for sigma in SIGMAS],
}

Train = Callable[[Weights, int], Weights]


def default(task: str, weights: Weights, seed: int) -> Weights:
    loss, _, budget = TASKS[task]
    return jaxde.minimize(loss, x0=weights, stochastic=True, max_evals=budget, key=seed).x


@functools.partial(jax.jit, static_argnums=(0, 1))
def peer(
    task: str, method: type, sigma: float, rate: float, weights: Weights, seed: int
) -> Weights:
    """All members of a generation share their episode, as the default's do."""
    loss, _, budget = TASKS[task]
    options = {} if method is Sep_CMA_ES else {"optimizer": optax.adam(rate)}
    options |= {"std_schedule": lambda step: sigma} if method is Open_ES else {}
    search = method(POPULATION, weights, **options)
    settings = search.default_params
    settings = settings if method is Open_ES else settings.replace(std_init=sigma)

    def generation(state: object, key: jax.Array) -> tuple[object, None]:
        asking, episode, telling = jax.random.split(key, 3)
        members, state = search.ask(asking, state, settings)
        values = jax.vmap(loss, (0, None))(members, episode)
        return search.tell(telling, members, values, state, settings)[0], None

    keys = jax.random.split(jax.random.key(seed), budget // POPULATION)
    return search.get_mean(
        jax.lax.scan(generation, search.init(keys[0], weights, settings), keys)[0]
    )


@functools.partial(jax.jit, static_argnums=0)
def mean_loss(task: str, weights: Weights) -> jax.Array:
    keys = jax.random.split(jax.random.key(99), 512)
    return jnp.mean(jax.vmap(TASKS[task][0], (None, 0))(weights, keys))


def gain_and_time(task: str, train: Train, seeds: tuple[int, ...]) -> tuple[float, float]:
    """The mean gain, and the least CPU time per rollout in microseconds."""
    gains, times = [], []
    for seed in seeds:
        first, started = first_weights(TASKS[task][1], seed), time.process_time()
        trained = jax.block_until_ready(train(first, seed))
        times.append(1e6 * (time.process_time() - started) / TASKS[task][2])
        gains.append(mean_loss(task, first) - mean_loss(task, trained))
    return float(np.mean(gains)), min(times)


def tuned_peers(task: str) -> dict[str, Train]:
    chosen = {}
    for method, grid in GRIDS.items():
        trains = {each: functools.partial(peer, task, method, *each) for each in grid}
        gains = {each: gain_and_time(task, train, (0,))[0] for each, train in trains.items()}
        best = max(gains, key=lambda each, gains=gains: np.nan_to_num(gains[each]))
        chosen[f"{method.__name__} {best}"] = trains[best]
    return chosen


if __name__ == "__main__":
    for task in sys.argv[1:] or TASKS:
        for name, train in (
            tuned_peers(task) | {"default": functools.partial(default, task)}
        ).items():
            gain, microseconds = gain_and_time(task, train, SEEDS)
            print(f"{task:16} {name:26} gain {gain:.3f}, {microseconds:.0f} us per rollout")
