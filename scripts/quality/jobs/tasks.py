"""Networks to train. A task is the first weights, and a loss of the weights and a key."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

Weights = list[dict[str, jax.Array]]
Loss = Callable[[Weights, jax.Array], jax.Array]


def first_weights(sizes: tuple[int, ...], seed: int) -> Weights:
    """Normal weights of variance 1 / inputs, and no biases, as Flax begins."""
    rng = np.random.default_rng(seed)
    return [
        {"w": jnp.float32(rng.normal(size=(m, n)) / m**0.5), "b": jnp.zeros(n, jnp.float32)}
        for m, n in itertools.pairwise(sizes)
    ]


def network(weights: Weights, x: jax.Array) -> jax.Array:
    for layer in weights[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ weights[-1]["w"] + weights[-1]["b"]


def pendulum(weights: Weights, key: jax.Array) -> jax.Array:
    """Swing a pendulum up from any angle with too weak a motor."""

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        angle, speed = state
        seen = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4])
        torque = 2 * jnp.tanh(network(weights, seen)[0])
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque), -8, 8)
        cost = ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2
        return jnp.stack([angle + 0.05 * speed, speed]), cost

    start = jax.random.uniform(key, (2,), minval=-1) * jnp.array([np.pi, 1])
    return jax.lax.scan(step, start, length=120)[1].mean()


def cart_pole(weights: Weights, key: jax.Array) -> jax.Array:
    """Swing a pole up on a cart, and keep both in the middle."""

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x, v, angle, speed = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        force = 10 * jnp.tanh(network(weights, jnp.stack([x, v, cos, sin, speed / 3]))[0]) - 0.1 * v
        push = (-0.6 * speed**2 * sin + 14.7 * sin * cos + 4 * force) / (4 - 1.5 * cos**2)
        turn = (-0.9 * speed**2 * sin * cos + 58.9 * sin + 6 * force * cos) / (2.4 - 0.9 * cos**2)
        v, speed = v + 0.04 * push, speed + 0.04 * turn
        reward = (1 + cos) / 2 * jnp.cos(jnp.minimum(jnp.abs(x) / 2.4, 1) * np.pi / 2)
        return jnp.stack([x + 0.04 * v, v, angle + 0.04 * speed, speed]), -reward

    start = jnp.array([0, 0, np.pi, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jax.lax.scan(step, start, length=100)[1].mean()


def arm(weights: Weights, key: jax.Array) -> jax.Array:
    """Bring the tip of an arm with three joints to a random place."""
    first, goal = jax.random.uniform(key, (2, 3), minval=-1)

    def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        angles, speeds = jnp.cumsum(state[0]), state[1]
        links = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
        gap = 2 * goal[:2] - links.sum(axis=1)
        torques = jnp.tanh(network(weights, jnp.concatenate([links.ravel(), speeds, gap])))
        speeds = 0.8 * speeds + 0.4 * torques
        return jnp.stack([state[0] + 0.1 * speeds, speeds]), jnp.linalg.norm(gap)

    return jax.lax.scan(step, jnp.stack([first, jnp.zeros(3)]), length=40)[1].mean()


@functools.cache
def _digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return np.float32(images / 8 - 0.6), np.int32(labels)


def digits(weights: Weights, key: jax.Array) -> jax.Array:
    """The cross-entropy on a few of scikit-learn's handwritten digits."""
    images, labels = map(jnp.asarray, _digits())
    rows = jax.random.randint(key, (16,), 0, len(labels))
    return -jax.nn.log_softmax(network(weights, images[rows]))[jnp.arange(16), labels[rows]].mean()


# The loss, the sizes of the layers and the budget. The default was tuned on the first four.
TASKS: dict[str, tuple[Loss, tuple[int, ...], int]] = {
    "pendulum": (pendulum, (3, 18, 18, 1), 12_800),
    "cart-pole": (cart_pole, (5, 64, 64, 1), 12_800),
    "small digits": (digits, (64, 64, 10), 6_400),
    "digits": (digits, (64, 186, 186, 10), 6_400),
    "arm": (arm, (11, 32, 32, 3), 25_600),
    "small cart-pole": (cart_pole, (5, 18, 18, 1), 25_600),
    "large arm": (arm, (11, 200, 200, 3), 6_400),
}
