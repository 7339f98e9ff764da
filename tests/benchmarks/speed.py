"""Time pymc-rivals beside its peers: ``python -m tests.benchmarks.speed [name ...] [--cold]``.

Each side runs in a new process, from built models to results with an ESS and R-hat for each, with
the same chains, draws, warm-up, cores and target_accept. Run a comparison twice for warm caches.
With --cold, every process gets empty ones.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile

import numpy as np
from scipy.stats import gmean

RELEASE = "d22f267"


def measure(side, cold):
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
        done = subprocess.run(
            [sys.executable, "-m", "tests.benchmarks.sides", *side.split()],
            env=os.environ | (caches if cold else {}),
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def versus(label, ours, peer):
    print(f"{label}: {ours:.1f} s against {peer:.1f} s, {peer / ours:.2f} times faster")


def radon(run):
    ours = run("ours radon")
    versus("radon, a loop over pm.sample", ours["seconds"], run("loop radon 8")["seconds"])
    if subprocess.run([sys.executable, "-c", "import nutpie"], capture_output=True).returncode == 0:
        versus("radon, nutpie compiled once", ours["seconds"], run("nutpie_with_data")["seconds"])
    print(f"radon, building every entry as well: {ours['entries']:.1f} s more")


def whole_job(run):
    ours, peer = run("whole_job ours"), run("whole_job loop")
    versus("radon, from sampling to LOO", ours.pop("seconds"), peer["seconds"])
    print(", ".join(f"{step} {seconds:.1f} s" for step, seconds in ours.items()))


def priors(run):
    ours, peer = run("priors ours"), run("priors loop")
    versus("prior predictions of 200 models", ours["seconds"], peer["seconds"])


def bambi_rows(run):
    ours, peer = run("bambi_rows ours"), run("bambi_rows loop")
    versus("new rows for 100 Bambi models", ours["seconds"], peer["seconds"])


def backtest(run):
    ours, peer = run("backtest ours"), run("backtest loop")
    versus("a five-fold backtest of 100 series", ours["seconds"], peer["seconds"])
    print(f"sample {ours['sample']:.1f} s, score {ours['score']:.1f} s")


def tables(run):
    for side, count in {"backtest_of_a_table": 500, "total_of_a_table": 5000}.items():
        few, many = run(f"{side} {count // 10}"), run(f"{side} {count}")
        for name in many:
            print(
                f"{side}, {name}: {many[name]:.3g} for {count} series, {few[name]:.3g} for a tenth"
            )


def defaults(run):
    ours, peer = run("ours radon default"), run("loop radon 8 default")
    versus("radon, default arguments on both sides", ours["seconds"], peer["seconds"])


def alone(run, side="alone"):
    ratios = {}
    for name, rates in run(side).items():
        ours, best = rates.pop("ours"), max(rates, key=rates.get)
        ratios[name] = ours / rates[best]
        print(f"{name}: {ours:,.0f} against {rates[best]:,.0f} ({best}), {ratios[name]:.2f} times")
    print(f"ESS a second, geometric mean: {gmean(list(ratios.values())):.2f} times")
    return ratios


def regressions(run):
    alone(run, "regressions")
    gradients(run("gradients"))


def gradients(figures):
    for name, times in figures.items():
        print(f"a gradient of {name}: {times['ours']:.3g} us, and {times['by hand']:.3g} by hand")


def series(run):
    ratios = alone(run, "series_a_second")
    first = gmean([*ratios.values()][:7])
    print(f"the six recurrences and correlated outcomes, geometric mean: {first:.2f} times")
    gradients(run("series_gradients"))


def hierarchies(run):
    same, better = [], []
    for name, rates in run("hierarchies_a_second").items():
        ours, peer = np.array(rates["ours"]), np.array(rates["nutpie"])
        same.append(gmean(ours / peer, axis=None))
        better.append(gmean(ours / peer.max(axis=0), axis=None))
        print(
            f"{name}: {gmean(ours, axis=None):,.0f} against {gmean(peer, axis=None):,.0f}, "
            f"{same[-1]:.1f} times; {better[-1]:.1f} times nutpie's better form"
        )
    print(
        f"geometric means: {gmean(same):.1f} times, and {gmean(better):.1f} times the better form"
    )
    for name, medians in run("hierarchies_a_gradient").items():
        print(f"ESS per 1,000 gradients of {name}:", {k: round(v) for k, v in medians.items()})


def large(run):
    sides = {count: run(f"from_a_generator {count}") for count in (770, 7700)}
    for count, side in sides.items():
        print(f"{count} models: {json.dumps(side, indent=1)}")
    few, many = sides.values()
    print(f"memory grew by {many['run MB'] / many['draws MB']:.2f} of the draws")
    print(f"a model took {many['run seconds'] / few['run seconds'] / 10:.2f} times as long")
    print(f"opening took {many['open seconds'] / many['run seconds']:.4f} of the run")


def discrete(run):
    ours, peer = run("ours discrete"), run("loop discrete 5")
    versus("50 models with a discrete variable", ours["seconds"], peer["seconds"])


def zero_inflated(run):
    ours, peer = run("ours zero_inflated"), run("loop zero_inflated 5")
    versus("50 zero-inflated regressions", ours["seconds"], peer["seconds"])


def unlike(run):
    ours, peer = run("ours unlike"), run("loop unlike 4")
    versus("4 models that share no structure", ours["seconds"], peer["seconds"])


def scaling(run):
    small, large = run("ours radon"), run("ours radon_times_ten")
    print(
        f"3,850 models: {large['seconds']:.1f} s, {large['seconds'] / small['seconds']:.1f} times"
    )
    stored, peak = large["stored"] / 1e6, large["peak"] / 1e6
    print(f"memory: {peak:.0f} MB for {stored:.0f} MB of draws, {peak / stored:.2f} times")


def growth(run):
    auto, off = (run(f"latent_gp {option}")["ess a second"] for option in ("auto", "off"))
    print(f"a latent GP: {auto / off:.2f} times the ESS a second of reparameterize=False")
    auto, off = (run(f"wide_regression {option}")["peak MB"] for option in ("auto", "off"))
    print(f"a wide regression: {auto / off:.2f} times the peak memory of reparameterize=False")
    small, large = (run(f"kalman_filter {states}")["seconds"] for states in (16, 17))
    print(f"a Kalman filter of 16 states compiles in {small / large:.2f} times the time of 17")


def released(run):
    from .released import compare

    compare(RELEASE)


def report(side):
    return lambda run: print(f"{side}: {json.dumps(run(side), indent=1)}")


COMPARISONS = {
    f.__name__: f
    for f in (
        radon,
        whole_job,
        priors,
        bambi_rows,
        backtest,
        tables,
        defaults,
        alone,
        regressions,
        series,
        hierarchies,
        discrete,
        zero_inflated,
        unlike,
        scaling,
        large,
        growth,
        released,
    )
} | {
    side: report(side)
    for side in (
        "parts",
        "cores",
        "cores_after_sampling",
        "pooling",
        "long_runs",
        "repeats",
        "paper",
        "dask",
        "score_memory",
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(COMPARISONS)}")
    parser.add_argument("--cold", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.names or COMPARISONS:
        COMPARISONS[name](lambda side: measure(side, arguments.cold))
        sys.stdout.flush()
