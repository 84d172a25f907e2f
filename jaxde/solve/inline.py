"""A CPU on which a compiled call runs in the thread that makes it.

JAX hands a call to another thread, and wakes the caller when it is done. That takes longer than a
whole generation of DE. Its setting against that holds for the whole process, and is the user's to
choose. So runs that return to Python in every generation have a client of their own.
"""

import functools

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding


def inline_cpu() -> SingleDeviceSharding | None:
    """Where to put such a run's arrays, or None if they must stay on JAX's own device.

    Only NumPy arrays may pass between that place and the user's code.
    """
    is_plain = jax.sharding.get_abstract_mesh().empty and not jax.config.values["jax_disable_jit"]
    return _own_cpu() if is_plain else None


@functools.cache
def _own_cpu() -> SingleDeviceSharding | None:
    try:
        from jaxlib.xla_client import make_cpu_client

        cpu = SingleDeviceSharding(make_cpu_client(asynchronous=False, num_devices=1).devices()[0])
        jax.device_put(np.zeros(1, np.float32), cpu)
    except Exception:  # This interface is not one that JAX promises to keep.
        return None
    return cpu
