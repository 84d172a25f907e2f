"""JAX's scoped settings, carried to other threads and processes."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


@functools.cache
def _scopes() -> dict[str, Any]:
    """JAX's public context managers that each hold one setting, such as `jax.enable_x64`."""
    kind = type(jax.enable_x64)
    return {name: scope for name, scope in vars(jax).items() if isinstance(scope, kind)}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings that are in effect in one thread. A `with` block does not reach other threads.

    In another process, a device stands for the local one with the same number.
    """

    values: dict[str, Any]
    mesh: jax.sharding.Mesh | None

    @classmethod
    def current(cls) -> "Settings":
        """The settings of the calling thread."""
        try:
            mesh = jax.sharding.get_mesh()
        except ValueError:  # Under jit there is no concrete mesh.
            mesh = None
        values = {name: scope.value for name, scope in _scopes().items()}
        return cls(values, None if mesh is None or mesh.empty else mesh)

    def __hash__(self) -> int:
        return hash((*self.values.items(), self.mesh))

    def without(self, name: str) -> "Settings":
        """These settings, apart from one that is to stay as it is where they are applied."""
        return Settings({each: v for each, v in self.values.items() if each != name}, self.mesh)

    def changes_from(self, other: "Settings") -> "Settings":
        """Only what differs from the other settings, which is quicker to apply on top of them."""
        changed = {name: v for name, v in self.values.items() if v != other.values[name]}
        return Settings(changed, self.mesh)

    def applied(self) -> contextlib.AbstractContextManager[None]:
        """Hold these settings in the calling thread for the length of a `with` block."""
        return self._held() if self.values or self.mesh else contextlib.nullcontext()

    @contextlib.contextmanager
    def _held(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in self.values.items():
                if (scope := _scopes().get(name)) is not None and scope.value != value:
                    stack.enter_context(scope(value))
            if self.mesh is not None:
                stack.enter_context(jax.set_mesh(self.mesh))
            yield

    def __reduce__(self) -> tuple[Any, ...]:
        values, mesh = dict(self.values), self.mesh
        if isinstance(values.get("default_device"), jax.Device):
            values["default_device"] = _address(values["default_device"])
        if mesh is None:
            return _restore, (values, None)
        addresses = [_address(device) for device in mesh.devices.flat]
        return _restore, (values, (addresses, mesh.axis_sizes, mesh.axis_names, mesh.axis_types))


def search_settings(
    x64: bool | None = None, device: Any = None
) -> contextlib.AbstractContextManager[None]:
    """Hold the settings that a search needs. With None, JAX's x64 setting or default device stays.

    A search marks its unused rows with NaN and infinity, which JAX's checks would take for faults.
    """
    needed = {"debug_nans": False, "debug_infs": False, "enable_x64": x64, "default_device": device}
    changes = {name: v for name, v in needed.items() if v not in (None, _scopes()[name].value)}
    return Settings(changes, None).applied()


def _address(device: Any) -> tuple[str, int]:
    return device.platform, device.id


def _local_device(platform: str, number: int) -> Any:
    try:
        return next((d for d in jax.local_devices(backend=platform) if d.id == number), None)
    except RuntimeError:  # This process has no such platform.
        return None


def _restore(values: dict[str, Any], mesh: Any) -> Settings:
    if isinstance(values.get("default_device"), tuple):
        values["default_device"] = _local_device(*values["default_device"])
    if mesh is not None:
        addresses, sizes, names, types = mesh
        devices = [_local_device(*address) for address in addresses]
        found = None not in devices
        mesh = jax.sharding.Mesh(np.reshape(devices, sizes), names, types) if found else None
    return Settings(values, mesh)
