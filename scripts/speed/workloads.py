"""What is timed, and the bars that it is held to."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Workload:
    """DE/rand/1/bin with F = 0.5 and CR = 0.9, unless `method` names another algorithm.

    `bars` gives the least speed-up over a contender.
    """

    name: str
    function: str
    runs: int
    members: int | None
    dim: int
    evals: int
    bars: dict[str, float]
    method: str = "de"
    own_vmap: bool = False

    def with_evals(self, evals: int) -> "Workload":
        return dataclasses.replace(self, evals=evals)

    @property
    def label(self) -> str:
        return self.name if self.method == "de" else f"{self.name} {self.method} {self.function}"

    @property
    def generations(self) -> int:
        """Those after the first population."""
        return self.evals // self.members - 1


F, CR, LIMIT = 0.5, 0.9, 5.12
# The first standard deviation of CMA-ES, as a share of the box's side.
SIGMA = 0.2

WORKLOADS = [
    Workload("W1", "rastrigin", 30, 100, 30, 100_100, {"evosax": 150, "pygmo": 4}),
    Workload("W2", "sphere", 30, 100, 30, 100_100, {"evosax": 200}, own_vmap=True),
    Workload("W3", "sphere", 30, 6, 1000, 6_006, {"evosax": 15}),
    Workload("W4", "sphere", 30, 1000, 100, 101_000, {"evosax": 300}),
    *(
        Workload("W5", function, 30, None, 30, 300_000, {"minionpy": 3}, method)
        for method in ("jso", "lsrtde")
        for function in ("cec2017/f5", "cec2017/f21")
    ),
    Workload("W6", "rastrigin", 1, 100, 30, 100_100, {"pygmo": 3}),
    # No run converges within this budget, so every library makes the same number of generations.
    Workload(
        "W8", "rosenbrock", 30, 14, 30, 10_010, {"fcmaes": 3, "pycma": 3, "evosax": 3}, "cmaes"
    ),
    *(
        Workload("W9", function, 30, None, 30, 300_000, {"minionpy": 3}, method)
        for method in ("auto", "black-box")
        for function in ("cec2017/f5", "cec2017/f21")
    ),
]
