"""DE, ODE, CentroidODE and CenterDE against their papers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import benchmarks, jumps
from tests import reference_de as reference
from tests.support import Recorder, box, sphere

DIM, SIZE, RUNS = 6, 20, 64
# The optimum lies near a corner, so that the repair matters.
OPTIMUM = np.linspace(3.5, 4.9, DIM)


def shifted_sphere(x):
    return ((x - OPTIMUM) ** 2).sum(axis=-1)


def ours(algorithm, budget):
    options = {"algorithm": algorithm, "max_evals": budget, "runs": RUNS}
    return jaxde.minimize(shifted_sphere, box(DIM), **options).fun


def theirs(method, budget, **options):
    rng = np.random.default_rng(1)
    return [method(rng, shifted_sphere, DIM, -5, 5, SIZE, budget, **options) for _ in range(RUNS)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"strategy": "best/2/exp", "repair": "redraw", "CR": 0.7},
        {"strategy": "current-to-best/1/bin", "repair": "midpoint", "F": 0.8},
        {"strategy": "rand-to-best/2/bin", "repair": "reflect"},
        {"strategy": "current-to-rand/1/exp", "repair": "none", "F": 0.9},
        {"strategy": "center/1/bin"},
        {"strategy": "best/1/bin", "updating": "immediate", "repair": "redraw", "F": 0.9},
    ],
    ids=str,
)
def test_de_agrees_with_the_pseudo_code(options):
    found = ours(jaxde.DE(SIZE, **options), 800)
    assert reference.same_distribution(found, theirs(reference.de, 800, **options))


def test_the_comparison_notices_a_wrong_setting():
    expected = theirs(reference.de, 800)
    assert not reference.same_distribution(ours(jaxde.DE(SIZE, F=0.9), 800), expected)
    assert not reference.same_distribution(ours(jaxde.DE(SIZE, CR=0.4), 800), expected)


def test_micro_de_agrees_with_the_pseudo_code():
    found = ours(jaxde.DE(4, F=jaxde.Dither(0.1, 1.5, per="coordinate")), 600)
    rng = np.random.default_rng(2)

    def factor(rng, shape):
        return rng.uniform(0.1, 1.5, shape)

    expected = [
        reference.de(rng, shifted_sphere, DIM, -5, 5, 4, 600, F=factor) for _ in range(RUNS)
    ]
    assert reference.same_distribution(found, expected)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (jaxde.ODE(SIZE), {"opposite": reference.min_max_opposite}),
        (jaxde.CentroidODE(SIZE), {"opposite": reference.centroid_opposite}),
        (
            jaxde.DE(SIZE, updating="immediate", jump=jumps.QuasiOpposition(0.3)),
            {
                "opposite": reference.quasi_opposite,
                "opposite_start": False,
                "updating": "immediate",
            },
        ),
    ],
    ids=["ODE", "CentroidODE", "quasi-opposition"],
)
@pytest.mark.slow
def test_opposition_agrees_with_the_pseudo_code(algorithm, options):
    assert reference.same_distribution(ours(algorithm, 800), theirs(reference.de, 800, **options))


@pytest.mark.parametrize("options", [{}, {"include_center": True, "n_best": 10}], ids=str)
@pytest.mark.slow
def test_center_de_agrees_with_the_pseudo_code(options):
    found = ours(jaxde.CenterDE(SIZE, **options), 600)
    assert reference.same_distribution(found, theirs(reference.center_de, 600, **options))


def test_plain_de_needs_about_85000_evaluations_on_the_sphere():
    problem = benchmarks.get("classic/f1")
    result = jaxde.minimize(problem, algorithm=jaxde.DE(), target_error=1e-8, runs=30)
    assert result.success.all()
    assert result.nfev.mean() == pytest.approx(85_000, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "center", "others"),
    [
        ({}, 16 / 3, [3, 5, 8, 9]),
        ({"include_center": True}, 3, [3, 5, 8, 9]),
        ({"overwrite": "worst"}, 3, [3, 5, 8, 1]),
    ],
)
def test_the_center_is_the_mean_of_the_best(options, center, others):
    """The first case is the paper's example: 3, 5 and 8 give 5.33."""
    # With F = 0 a trial is a copy of a member, and a huge value keeps it from winning.
    recorder = Recorder(lambda x: x[0] if len(recorder.points) <= 5 else 100 + x[0])
    algorithm = jaxde.CenterDE(5, F=0, updating="deferred", **options)
    x0 = [[3], [5], [8], [9], [1]]
    result = jaxde.minimize(recorder.objective, [(0, 10)], algorithm=algorithm, x0=x0, max_evals=10)
    np.testing.assert_allclose(result.state.population[:, 0], [*others, center])
    assert result.state.fitness[-1] == pytest.approx(100 + center)
    assert result.fun == 1


@pytest.mark.parametrize(
    ("jump", "early", "late"),
    [
        (jumps.Opposition(0.3), 0.3 / 1.3, 0.3 / 1.3),
        (jumps.Opposition(0.6, final_rate=0), 0.31, 0.125),
        (jumps.GeneralizedOpposition(0.3), 0.3, 0.3),
    ],
)
def test_the_share_of_jumps(jump, early, late):
    """A jump that must follow trials makes up rate / (1 + rate) of the generations."""
    algorithm, problem = jaxde.DE(4, jump=jump), jaxde.Problem(sphere, box(1))

    @jax.jit
    def schedule():
        def step(state, _):
            return algorithm.step(state, problem), state.jumping

        return jax.lax.scan(step, algorithm.init(0, problem, max_evals=80_000), length=20_000)[1]

    np.testing.assert_allclose(schedule().reshape(2, -1).mean(axis=1), [early, late], atol=0.015)


@pytest.mark.parametrize("strategy", ["current-to-best/1/bin", "rand-to-best/1/bin"])
def test_without_a_step_the_trial_is_its_base(strategy):
    algorithm = jaxde.DE(8, F=0, CR=1, strategy=strategy)
    run = jaxde.AskTell(box(3), algorithm=algorithm)
    parents = run.ask()
    run.tell(np.arange(8))
    source = (run.ask()[:, None] == parents[None]).all(axis=2)
    assert (source.sum(axis=1) == 1).all()
    assert (source.diagonal() == strategy.startswith("current")).all()


@pytest.mark.parametrize("accept_ties", [True, False])
def test_ties(accept_ties):
    algorithm = jaxde.DE(8, accept_ties=accept_ties)
    problem = jaxde.Problem(lambda x: jnp.zeros(()), box(3))
    before = jax.jit(algorithm.init)(0, problem)
    after = jax.jit(algorithm.step)(before, problem)
    assert ((before.population != after.population).any(axis=1) == accept_ties).all()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jaxde.DE(5, strategy="rand/2/bin"), ValueError, "pop_size is 5.*at least 6"),
        (lambda: jaxde.DE(10.5), ValueError, "pop_size must be a whole number"),
        (lambda: jaxde.DE(F=-1), ValueError, r"F must be in \[0, 2\]"),
        (lambda: jaxde.DE(CR=float("nan")), ValueError, r"CR must be in \[0, 1\]"),
        (lambda: jaxde.DE(CR=[0.1, 0.9]), TypeError, "CR must be one number.*vmap"),
        (lambda: jaxde.DE(F=(1.0, 0.5)), ValueError, "low <= high"),
        (lambda: jaxde.DE(strategy="rand1bin"), ValueError, "Did you mean 'rand/1/bin'"),
        (lambda: jaxde.DE(repair="clipp"), ValueError, "repair must be one of.*mean 'clip'"),
        (lambda: jaxde.DE(updating="now"), ValueError, "updating must be one of"),
        (lambda: jaxde.DE(initializer=jaxde.initializers.Uniform), TypeError, "parentheses"),
        (lambda: jaxde.DE(jump=jaxde.initializers.Opposition()), TypeError, "jumps.Opposition"),
        (lambda: jaxde.DE().replace(CR=2), ValueError, "CR must be"),
        (lambda: jaxde.DE().replace(cr=1), TypeError, "no field 'cr'"),
        (lambda: jaxde.ODE(jump_rate=1.5), ValueError, "jump_rate must be"),
        (lambda: jaxde.ODE(jump=jumps.Opposition()), ValueError, "its own jump"),
        (lambda: jaxde.CenterDE(5, n_best=5), ValueError, "n_best is 5"),
        (lambda: jaxde.CenterDE(overwrite="best"), ValueError, "overwrite must be one of"),
    ],
)
def test_bad_settings_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
