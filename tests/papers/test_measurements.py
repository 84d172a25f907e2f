"""The simulations against closed forms and plain loops."""

import jax
import numpy as np
import pytest

import jaxde
from jaxde.papers import _center_member, _monte_carlo
from jaxde.papers._experiment import Experiment, Measurement


def samples(count):
    return Experiment(name="test", runs=count)


def test_distances_have_their_closed_forms():
    table = _monte_carlo.distances(samples(2500)).set_index("dim")
    assert table.loc[1, "box"] == pytest.approx(1 / 3, abs=0.015)
    # The variances add: 1/12 of the solution, and 1/12 or 0.36/12 of the point.
    assert table.loc[1000].tolist() == pytest.approx(np.sqrt([2000 / 12, 1360 / 12]), rel=0.003)


def test_closeness_has_its_closed_forms():
    table = _monte_carlo.closeness(samples(4000)).set_index(["dim", "position"])["probability"]
    assert [table[1, 0.0], table[1, 0.5]] == pytest.approx([1 / 4, 5 / 8], abs=0.025)
    assert [table[1000, 0.0], table[1000, 0.5]] == [0, 1]


def test_the_share_in_the_centre_is_its_volume():
    shares = _monte_carlo.volumes(samples(100_000))["share"]
    assert np.allclose(shares, 0.6 ** np.arange(1, 1001), atol=0.005)


def test_opposites_agree_with_a_plain_loop():
    random, wins, count = np.random.default_rng(1), np.zeros(3), 600
    for _ in range(count):
        optimum, points = random.random(40), random.random((50, 40))
        low, high = points.min(0), points.max(0)
        centroid = np.clip(2 * points.mean(0) - points, low, high)
        schemes = centroid, low + high - points, random.random((50, 40))
        wins[np.argmin([np.linalg.norm(each - optimum, axis=1).min() for each in schemes])] += 1
    table = _monte_carlo.opposites(samples(count)).set_index(["strays", "dim"])
    assert np.allclose(table.sum(axis=1), 1)
    assert np.allclose(table.loc["clipped", 40], wins / count, atol=0.08)


@pytest.mark.slow
def test_the_centre_of_a_convex_function_is_never_worse_than_the_worst():
    problem = jaxde.benchmarks.get("classic/sphere", 5)
    algorithm, keys = jaxde.CenterDE(pop_size=10), jax.random.split(jax.random.key(0), 3)
    last, best, worst = np.asarray(_center_member.trace(algorithm, problem, keys, 20))
    assert (last <= worst).all()
    assert 0 < (last < best).mean() < 1
    start = algorithm.init(keys[0], problem)
    three_best = start.population[np.argsort(start.fitness[:-1])[:3]]
    assert last[0, 0] == pytest.approx(float(problem(three_best.mean(axis=0))))


def test_a_measurement_is_made_again_only_if_it_changes(tmp_path):
    calls = []

    def measure(experiment):
        calls.append(experiment.runs)
        return _monte_carlo.volumes(experiment)

    measurement = Measurement(name="volume", runs=10, measure=measure)
    for each in (measurement, measurement, measurement.but(runs=20)):
        each.run(tmp_path)
    assert calls == [10, 20]
    assert set(measurement.load(tmp_path)["runs"]) == {20}
    (tmp_path / "measurement.json").write_text("{")
    with pytest.raises(ValueError, match="is damaged"):
        measurement.load(tmp_path)
