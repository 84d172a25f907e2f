"""An exception carries the run so far, and leaves no work behind."""

import itertools
import multiprocessing.pool
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from jaxde.compat import _workers, differential_evolution
from tests.compat.samples import BOUNDS, MEMBERS, Log, bowl, host_bowl


def failing_at(number, kind=KeyboardInterrupt):
    def objective(x):
        if len(log.points) == number:
            raise kind
        return host_bowl(x)

    return (log := Log(objective))


def ended_by(kind, objective, **options):
    with pytest.raises(kind) as caught:
        differential_evolution(objective, BOUNDS, rng=0, **options)
    assert "partial_result" in caught.value.__notes__[-1]
    assert not caught.value.partial_result.success
    return caught.value.partial_result


def assert_best_of(result, points):
    assert result.nfev == len(points)
    assert result.fun == min(map(host_bowl, points)) == host_bowl(result.x)


@pytest.mark.parametrize("updating", ["immediate", "deferred"])
@pytest.mark.parametrize("number", [2, 30, MEMBERS + 1, 3 * MEMBERS - 1])
@pytest.mark.parametrize("kind", [KeyboardInterrupt, StopIteration])
def test_every_value_that_arrived_counts(kind, number, updating):
    result = ended_by(kind, log := failing_at(number, kind), updating=updating)
    assert_best_of(result, log.points[:-1])
    known = np.isfinite(result.population_energies)
    assert known.sum() == min(number - 1, MEMBERS)
    assert result.population_energies[known].tolist() == [*map(host_bowl, result.population[known])]


def test_before_the_first_value_there_is_no_best():
    result = ended_by(OSError, failing_at(1, OSError))
    assert (result.nfev, result.fun) == (0, np.inf)


def test_the_points_of_polishing_count():
    result = ended_by(OSError, log := failing_at(2 * MEMBERS + 10, OSError), maxiter=1)
    assert_best_of(result, log.points[:-1])
    assert result.fun < result.population_energies.min()


def test_a_constraint_that_fails_is_not_called_again():
    limit = failing_at(100, OSError)
    result = ended_by(OSError, log := Log(), constraints=NonlinearConstraint(limit, 9, np.inf))
    assert_best_of(result, log.points)
    assert (len(limit.points), result.maxcv) == (100, 0)


def test_ctrl_c_in_a_compiled_search():
    def press(intermediate_result):
        if intermediate_result.nit == 3:
            raise KeyboardInterrupt

    result = ended_by(KeyboardInterrupt, bowl, callback=press)
    expected = differential_evolution(bowl, BOUNDS, rng=0, maxiter=3, polish=False)
    assert (result.compiled, result.nfev, result.fun) == (True, expected.nfev, expected.fun)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, multiprocessing.pool.ThreadPool])
def test_values_behind_a_slow_call_are_kept_and_queued_calls_are_cancelled(kind):
    numbers, ended, has_returned = itertools.count(1), [], threading.Event()

    def objective(x):
        if (number := next(numbers)) == 10:
            raise OSError
        if number == 1 or number > 10:
            has_returned.wait(60)
        ended.append(x)
        return host_bowl(x)

    with pytest.MonkeyPatch.context() as patch, kind(2) as pool:
        patch.setattr(_workers, "_GROUP_SECONDS", 0)
        result = ended_by(OSError, objective, workers=pool.map, updating="deferred")
        assert_best_of(result, ended)
        has_returned.set()
        if hasattr(pool, "join"):
            pool.close()
            pool.join()
    assert result.nfev == 8
    assert next(numbers) <= 12


def test_any_other_map_is_closed_and_its_values_are_kept():
    closed = []

    def lazily(function, points):
        try:
            yield from map(function, points[:7])
            yield "no number"
        finally:
            closed.append(True)

    result = ended_by(TypeError, log := Log(), workers=lazily, updating="deferred")
    assert_best_of(result, log.points)
    assert closed


def test_a_pool_gives_the_run_that_one_process_gives():
    options = {"rng": 0, "maxiter": 5, "updating": "deferred", "polish": False}
    with multiprocessing.pool.ThreadPool(2) as pool:
        found = differential_evolution(host_bowl, BOUNDS, workers=pool.map, **options)
    expected = differential_evolution(host_bowl, BOUNDS, **options)
    np.testing.assert_array_equal(found.population_energies, expected.population_energies)


CALLS = []


def counted(x):
    CALLS.append(x)
    return host_bowl(x)


@pytest.mark.slow
def test_dask_makes_equal_calls_too(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"integrality": True, "updating": "deferred", "maxiter": 2, "tol": 0}
    place = {"processes": False, "dashboard_address": None, "local_directory": str(tmp_path)}
    place["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, set_as_default=False, **place) as client:
        workers = client.get_executor().map
        result = differential_evolution(counted, [(0, 2)] * 2, workers=workers, rng=0, **options)
    assert len(CALLS) == result.nfev == 90
