"""Measure `least_squares`: on NIST's fits, by the coverage of its intervals, and against lmfit.

python scripts/quality/fits.py nist FOLDER_OF_DAT_FILES --runs 20
python scripts/quality/fits.py coverage
python scripts/quality/fits.py speed
"""

import argparse
import functools
import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxde

sys.path.insert(0, str(Path(__file__).parent / "optimizers"))
import nist

# Lanczos1 has no noise, so its certified sum of 1e-25 is only the rounding of its data.
TOLERANCE, LEAST_GAP = 1e-6, 1e-22
# A damped wave, whose fit has a local minimum wherever the cycles slip.
TIMES, NOISE = np.linspace(0, 4, 50), 0.1
BOUNDS = {"amplitude": (0.1, 10.0), "decay": (0.0, 3.0), "frequency": (0.5, 15.0)}
TRUE_RANGES = {"amplitude": (1, 3), "decay": (0.2, 1), "frequency": (2, 10)}


def read(path: Path) -> tuple:
    """The residuals, a box that holds the certified answer, that answer's errors, and its sum."""
    bounds, (model, x, t, y, is_real), least = nist.read(path)
    lines = re.findall(r"^\s*b\d+ *= *\S+ +\S+ +(\S+) +(\S+)", path.read_text(), re.M)
    certified, errors = np.array(lines, float).T
    is_outside = (certified < bounds[:, 0]) | (certified > bounds[:, 1])
    bounds[is_outside] = np.abs(bounds[is_outside]).max(axis=1, keepdims=True) * [-1, 1]
    formula = list(nist.MODELS[len(bounds)].values())[model]
    return lambda b: formula(b, x[is_real], t[is_real]) - y[is_real], bounds, errors, least


def squares(residuals, x):
    return jnp.sum(residuals(x) ** 2)


def on_nist(folder: Path, runs: int, key: int, minimize_runs: int) -> None:
    print("fit solved three-digit-errors evaluations" + " of-minimize" * bool(minimize_runs))
    rows = []
    for path in sorted(folder.glob("*.dat")):
        residuals, bounds, errors, least = read(path)
        fit = jaxde.least_squares(residuals, bounds, runs=runs, key=key)
        is_solved = fit.fun <= least * (1 + TOLERANCE) + LEAST_GAP
        # Terms of one form may change places, so the errors are compared by size.
        agrees = np.all(np.abs(np.sort(fit.stderr) / np.sort(errors) - 1) < 5e-4, axis=1)
        rows.append([is_solved.sum(), np.sum(is_solved & agrees), fit.nfev.mean()])
        if minimize_runs:
            objective = functools.partial(squares, residuals)
            rows[-1].append(jaxde.minimize(objective, bounds, runs=minimize_runs).nfev.mean())
        print(path.stem, *np.round(rows[-1]).astype(int), flush=True)
    print(f"all {len(rows) * runs} runs:", *np.sum(rows, axis=0).round().astype(int))


def wave(p, xp=jnp):
    return p["amplitude"] * xp.exp(-p["decay"] * TIMES) * xp.sin(p["frequency"] * TIMES)


def simulated(count: int) -> tuple[dict, np.ndarray]:
    rng = np.random.default_rng(0)
    truth = {name: rng.uniform(*ends, (count, 1)) for name, ends in TRUE_RANGES.items()}
    return truth, wave(truth, np) + NOISE * rng.normal(size=(count, len(TIMES)))


def many_fits(**options):
    def fit(y):
        found = jaxde.least_squares(lambda p: wave(p) - y, BOUNDS, **options)
        return found.x, found.stderr, found.dof, found.fun

    return jax.jit(jax.vmap(fit))


def coverage(count: int) -> None:
    truth, data = simulated(count)
    rng = np.random.default_rng(1)
    spoiled = data + (rng.random(data.shape) < 0.1) * rng.normal(0, 10 * NOISE, data.shape)
    cases = [
        ("estimated noise", data, {}),
        ("known noise", data, {"sigma": NOISE}),
        ("10% outliers, soft_l1", spoiled, {"loss": "soft_l1", "f_scale": NOISE}),
    ]
    for title, y, options in cases:
        x, stderr, dof, _ = many_fits(**options)(y)
        width = stats.norm.ppf(0.975) if "sigma" in options else stats.t.ppf(0.975, dof)
        hits = {name: abs(x[name] - truth[name][:, 0]) <= width * stderr[name] for name in x}
        print(title, *(f"{name} {np.mean(hit):.1%}" for name, hit in hits.items()), sep=", ")


def speed(count: int, peer_count: int) -> None:
    import lmfit

    _, data = simulated(count)
    compiled = many_fits()
    jax.block_until_ready(compiled(data))
    began = time.process_time()
    ours = np.asarray(compiled(data)[-1])
    seconds = (time.process_time() - began) / count

    parameters = lmfit.create_params(
        **{name: {"value": np.mean(e), "min": e[0], "max": e[1]} for name, e in BOUNDS.items()}
    )
    began = time.process_time()
    theirs = [
        lmfit.minimize(
            lambda p, y=y: wave(p.valuesdict(), np) - y,
            parameters,
            "differential_evolution",
            seed=0,
        ).chisqr
        for y in data[:peer_count]
    ]
    peer_seconds = (time.process_time() - began) / peer_count
    ratios = ours[:peer_count] / theirs
    print(f"CPU time per fit: {1e3 * seconds:.2f} ms, and {1e3 * peer_seconds:.0f} ms for lmfit")
    print(f"{peer_seconds / seconds:.0f} times as fast")
    print(f"Of {peer_count} fits, {sum(ratios < 0.999)} are better, {sum(ratios > 1.001)} worse")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurement", choices=["nist", "coverage", "speed"])
    parser.add_argument("folder", nargs="?", type=Path, help="NIST's .dat files")
    parser.add_argument("--runs", type=int, help="runs for each of NIST's fits, or simulated fits")
    parser.add_argument("--peer-runs", type=int, help="runs of minimize, or fits by lmfit")
    parser.add_argument("--key", type=int, default=0)
    given = parser.parse_args()
    if given.measurement == "nist":
        if given.folder is None:
            parser.error("nist needs the folder of its .dat files")
        peer_runs = 4 if given.peer_runs is None else given.peer_runs
        on_nist(given.folder, given.runs or 20, given.key, peer_runs)
        return
    jax.config.update("jax_enable_x64", True)
    if given.measurement == "coverage":
        coverage(given.runs or 1_000)
    else:
        speed(given.runs or 10_000, given.peer_runs or 100)


if __name__ == "__main__":
    main()
