"""Tests run in float64 unless they ask otherwise; property tests are seeded and quick."""

import signal

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from jax.experimental.compilation_cache.compilation_cache import reset_cache

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Keep the studies' compilation cache out of the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True, scope="session")
def shared_programs(request, tmp_path_factory):
    """A search is the same program in many test files, whatever their objectives."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if hasattr(request.config, "workerinput") else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    reset_cache()


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def keyboard():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def fused(monkeypatch):
    """Even a short search is compiled together with its objective."""
    monkeypatch.setattr("jaxde.solve.apart._WORK_WORTH_FUSING", 0)


@pytest.fixture(params=["fused", "apart"])
def fused_or_apart(request):
    if request.param == "fused":
        request.getfixturevalue("fused")


@pytest.fixture
def every_array_size(monkeypatch):
    """A shrinking population skips none of its array sizes, however short its run is."""
    monkeypatch.setattr("jaxde.algorithms.base._ELEMENTS_WORTH_A_STAGE", 0)
