"""How the file here was made. Run it with commit b02db3b on the path, and with x64 on.

It holds one run of the default at five moments, as if they were five runs.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def kinked(x):
    return jnp.max(jnp.abs(jnp.cumsum(x - 4) * jnp.array([1, 30, 900])))


if __name__ == "__main__":
    moments = {}

    def note(result):
        parts = result.state.memory
        has_begun = bool(parts.states[0].nit > 0)
        if parts.active or has_begun:
            moments.setdefault((int(parts.active), has_begun), result.state)
        return bool(parts.active == 2)

    options = {"max_evals": 30_000, "history": 4}
    first = jaxde.minimize(kinked, [(-5, 5)] * 3, stop=lambda state: state.nfev > 0, **options)
    jaxde.minimize(kinked, [(-5, 5)] * 3, callback=note, **options)
    states = jax.tree.map(lambda *arrays: np.stack(arrays), first.state, *moments.values())
    jaxde.save_state(sys.argv[1], states)
