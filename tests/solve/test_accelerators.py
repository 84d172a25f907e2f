"""What is done for accelerators, run on a CPU that passes for one. The plain loop is the oracle."""

import contextlib
import os
import re
import signal
import time
import types
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.solve import control, engines, memory
from jaxde.solve.iteration import BURST, repeat_while
from tests.support import box, run_python, sphere

pytestmark = pytest.mark.usefixtures("fused")


@contextlib.contextmanager
def accelerator():
    """Yield a list that gets (width, iterations) for each call of a compiled loop."""
    calls, in_phase = [], engines.CompiledEngine._in_phase

    def counted(engine, block, phase, until):
        before = np.array(block.state.nit)
        after = in_phase(engine, block, phase, until)
        made = int(np.max(np.array(after.state.nit) - before))
        calls.append((len(before), -(-made // engine.burst) * engine.burst))
        return after

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engines, "usable_devices", lambda: [types.SimpleNamespace(platform="gpu")])
        patch.setattr(engines.CompiledEngine, "_in_phase", counted)
        yield calls


def halvings(start, in_bursts, halve=lambda number: number // 2):
    """The number of halvings that bring a number down to 1."""
    return repeat_while(
        lambda carry: carry[0] > 1,
        lambda carry: (halve(carry[0]), carry[1] + 1),
        (start, jnp.int32(0)),
        in_bursts=in_bursts,
        unroll=True,
    )[1]


def lowered_loops(function, platform):
    text = jax.jit(function).trace(jnp.int32(5)).lower(lowering_platforms=(platform,)).as_text()
    return len(re.findall(r"stablehlo\.while", text))


def test_a_loop_in_bursts_stops_exactly():
    starts = np.array([1, 2, BURST, BURST + 1, BURST + 2, 3 * BURST + 5], np.int32)
    counts = jax.vmap(lambda start: halvings(start, True, lambda number: number - 1))(starts)
    np.testing.assert_array_equal(counts, starts - 1)


@pytest.mark.parametrize(("platform", "loops"), [("cpu", 1), ("cuda", 2), ("tpu", 2)])
def test_only_accelerators_get_bursts(platform, loops):
    def solve(seed):
        return jaxde.minimize(sphere, box(2), algorithm=jaxde.DE(5), key=seed).fun

    assert lowered_loops(solve, platform) == loops


def test_costly_iterations_and_those_with_effects_are_never_made_in_vain():
    calls = []

    def reporting(number):
        jax.debug.callback(calls.append, number)
        return number // 2

    def costly(number):
        return jnp.full((5000, 5000), number).max() // 2

    assert halvings(jnp.int32(8), True, reporting) == 3
    jax.effects_barrier()
    assert calls == [8, 4, 2]
    assert lowered_loops(lambda start: halvings(start, True, costly), "cuda") == 1


def straggling(state):
    """One run in 64 makes 2,000 generations, and the others between 200 and 263."""
    word = state.stream.key[0]
    return state.nit >= jnp.where(word % 64 == 0, 2000, 200 + word // 64 % 64).astype(jnp.int32)


@pytest.mark.slow
def test_finished_runs_retire_from_a_wide_block_whatever_the_timing(monkeypatch):
    def solve():
        return jaxde.minimize(sphere, box(2), algorithm=jaxde.DE(4), runs=256, stop=straggling)

    def work_by_width(calls):
        return {width: sum(n for w, n in calls if w == width) for width, _ in calls}

    expected = solve()
    monkeypatch.setattr(engines, "_LEAST_ELEMENTS_TO_NARROW", 0)
    with accelerator() as calls:
        result = solve()
    monkeypatch.setattr(control, "_GROWTH", 1)
    with accelerator() as short_calls:
        again = solve()
    assert result.nit.max() == 2000
    np.testing.assert_array_equal(result.nit, expected.nit)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-9)
    assert sum(width * made for width, made in calls) <= 1.5 * result.nit.sum()
    assert len(short_calls) > len(calls)
    assert work_by_width(short_calls) == work_by_width(calls)
    chex.assert_trees_all_equal(again.state, result.state)


@pytest.mark.slow
def test_the_device_holds_one_block_and_its_buffers_are_donated(monkeypatch):
    options = {"algorithm": jaxde.DE(7), "runs": 11, "batch_size": 3, "max_evals": 700}
    expected, held, blocks = jaxde.minimize(sphere, box(5), **options), [], []
    advance = engines.CompiledEngine.advance

    def watched(engine, block, steps):
        given, after = block.state.members.x, advance(engine, block, steps)
        assert isinstance(given, np.ndarray) or given.is_deleted()
        blocks.append(weakref.ref(after.state.members.x))
        held.append(sum(x() is not None and not x().is_deleted() for x in blocks))
        return after

    monkeypatch.setattr(engines.CompiledEngine, "advance", watched)
    with accelerator():
        result = jaxde.minimize(sphere, box(5), **options)
        resumed = jaxde.minimize(sphere, box(5), state=result.state, **options | {"max_evals": 707})
    assert max(held) == 1
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    assert (resumed.nit == result.nit + 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("with_callback", [False, True])
def test_restarts_in_bursts_are_the_same_runs(with_callback):
    seen = []
    options = {"algorithm": jaxde.Restart(jaxde.DE(5)), "runs": 3, "batch_size": 2}
    options |= {"max_evals": 1500, "history": 7}
    expected = jaxde.minimize(sphere, box(1), **options)
    with accelerator():
        callback = (lambda result: seen.append(result.nit)) if with_callback else None
        result = jaxde.minimize(sphere, box(1), callback=callback, **options)
    assert (expected.state.memory.starts > 1).all()
    chex.assert_trees_all_close(result.state, expected.state, atol=1e-12)
    for generation, nit in enumerate(seen, 1):
        np.testing.assert_array_equal(nit, np.minimum(generation, result.nit))


@pytest.mark.parametrize(
    ("algorithm", "rows"), [(jaxde.Auto(), 1), (jaxde.DE(), 1), (jaxde.DE(), 100_000)]
)
def test_a_block_fits_the_device_with_its_later_stages_and_its_objective(
    monkeypatch, algorithm, rows
):
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**30})
    problem = jaxde.Problem(lambda x, t: jnp.sum(jnp.sin(x.sum() * t)), box(30), args=np.ones(rows))
    state = jax.eval_shape(lambda: algorithm.init(0, problem))
    held = sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(state))
    for module in (engines, memory):
        monkeypatch.setattr(module, "usable_devices", lambda: [card])
    needed = jaxde.solve.batch_size_for(algorithm, problem) * (2 * held + 8 * rows * state.rows)
    assert 2**30 / 16 < needed < 2**30


@pytest.mark.usefixtures("keyboard")
def test_a_second_ctrl_c_waits_for_the_donated_block(monkeypatch):
    advance = engines.CompiledEngine.advance

    def pressed_twice(engine, block, steps):
        after = advance(engine, block, steps)
        for _ in range(2):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
        return after

    monkeypatch.setattr(engines.CompiledEngine, "advance", pressed_twice)
    with accelerator(), pytest.raises(KeyboardInterrupt) as caught:
        jaxde.minimize(sphere, box(2), algorithm=jaxde.DE(4), runs=2)
    result = caught.value.partial_result
    assert (result.nit > 0).all()
    np.testing.assert_allclose(result.fun, (result.x**2).sum(axis=1))


@pytest.mark.slow
def test_a_light_search_runs_on_the_cpu_unless_the_user_has_chosen_a_device():
    """The first CPU device passes for an accelerator, and the second for the CPU."""
    code = """
import jax, jax.numpy as jnp, jaxde
from jaxde.solve import engines, placement
card, cpu = jax.devices()
placement.host_device, advance, used = lambda: cpu, engines.CompiledEngine.advance, []
def watched(*arguments):
    block = advance(*arguments)
    used.extend(block.state.members.x.devices())
    return block
engines.CompiledEngine.advance = watched
def solve(data, **options):
    options = dict(algorithm=jaxde.DE(20), max_evals=2000, key=jax.random.key(0)) | options
    result = jaxde.minimize(lambda x: jnp.mean((x[0] - data) ** 2), [(0, 5)], **options)
    assert abs(result.x[0] - 2) < 1e-6 and result.x.devices() == {card}
    print({card: "card", cpu: "cpu"}[used[-1]])
    return result
light = jnp.full(3, 2.0)
solve(light, state=solve(light).state, max_evals=2100)
solve(jnp.full(20_000, 2.0))
solve(jax.device_put(light, card))
with jax.default_device(card):
    solve(light)
"""
    used = run_python(code, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1").split()
    assert used == ["cpu", "cpu", "card", "card", "card"]


@pytest.mark.slow
def test_host_runs_and_callbacks_leave_the_accelerator_alone():
    """The second CPU device passes for an accelerator that the user has made the default."""
    code = """
import jax, jaxde, numpy as np, types
from jaxde.solve import devices
cpu, card = jax.devices()
usual, seen, held = devices.usable_devices, set(), []
gpu = types.SimpleNamespace(platform="gpu")
devices.usable_devices = lambda: [gpu] if usual() == [card] else usual()
def simulate(x, key):
    held.extend(a for a in jax.live_arrays() if a.devices() == {card})
    seen.add(jax.default_device.value)
    return np.sum(x**2)
options = dict(bounds=jaxde.Bounds([1, 1], 9, log=True), algorithm=jaxde.DE(4), max_evals=12)
solve = lambda: jaxde.minimize(jaxde.host_objective(simulate), stochastic=True, **options)
with jax.default_device(card):
    result, run = solve(), jaxde.AskTell(**options)
    while not run.done:
        run.tell([simulate(x, None) for x in run.ask()])
    print(len(held), result.fun.devices() == {cpu}, seen == {card})
    seen.clear()
    jax.block_until_ready(jax.jit(solve)())
    print(seen == {cpu})
"""
    assert (
        run_python(code, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1").split()
        == ["0"] + ["True"] * 3
    )
