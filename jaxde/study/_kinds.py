"""The names that a study file gives to algorithms and their parts."""

from collections.abc import Mapping

from jaxde import algorithms, initializers, jumps, plans, rankings
from jaxde.algorithms.center import CenterMember
from jaxde.operators.mutation import Dither

_COMPOSED = {"restart": plans.Restart, "chain": plans.Chain, "auto": plans.Auto}
_ALONE: dict[str, dict[str, type]] = {
    "center": {"center_member": CenterMember},
    "F": {"dither": Dither},
}
_BASES = {
    "algorithm": algorithms.Optimizer,
    "initializer": initializers.Initializer,
    "jump": jumps.Jump,
    "ranking": rankings.Ranking,
}


def kinds() -> dict[str, Mapping[str, type]]:
    """Return the classes that a study file can name, by setting and then by `kind`."""
    return {
        "algorithm": algorithms.REGISTRY | _COMPOSED,
        "initializer": initializers.REGISTRY,
        "jump": jumps.REGISTRY,
        "ranking": rankings.REGISTRY,
    }


def kinds_for(path: str, current: object) -> Mapping[str, type]:
    """The kinds that the setting at a dotted path can take, given its present value."""
    name = path.rpartition(".")[2]
    if not name or (name.startswith("stage") and name.removeprefix("stage").isdecimal()):
        name = "algorithm"
    name = next((part for part, base in _BASES.items() if isinstance(current, base)), name)
    return (kinds() | _ALONE).get(name, {})


def kind_of(node: object) -> str:
    """The name of a class in study files; for a user's class, its Python name."""
    kind = node if isinstance(node, type) else type(node)
    named = (pair for registry in (kinds() | _ALONE).values() for pair in registry.items())
    return next((name for name, registered in named if registered is kind), kind.__name__)
