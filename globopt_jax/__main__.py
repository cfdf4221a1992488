"""Fit a NIST data set with no starting guess, then fit bootstrap resamples of it, each globally."""

import argparse
from collections.abc import Sequence

import jax
import numpy as np

import globopt_jax as go

from ._backend.timing import Timed, timed

_MAX_RESAMPLES = 1_000_000
_FORMS = {"cpu": "the CPU's form", "gpu": "an accelerator's form"}


def _seconds(timing: Timed[go.Result]) -> str:
    return f"compile {timing.compiling:.2f} s, run {timing.running:.2f} s"


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m globopt_jax", description=__doc__)
    names = go.problems.names("regression")
    parser.add_argument(
        "data", nargs="?", default="eckerle4", choices=names, metavar="data", help=", ".join(names)
    )
    parser.add_argument("--resamples", type=int, default=10_000, help="default: %(default)s")
    parser.add_argument("--form", choices=list(_FORMS), help="default: both on a CPU, or else gpu")
    options = parser.parse_args(argv)
    if not 2 <= options.resamples <= _MAX_RESAMPLES:
        parser.error(f"--resamples must be from 2 to {_MAX_RESAMPLES:,}")
    return options


def _main(argv: Sequence[str] | None = None) -> None:
    options = _options(argv)
    device = jax.devices()[0]
    jax.config.update("jax_enable_x64", device.platform != "tpu")
    case = go.problems.get(options.data)
    problem, (t, y) = case.problem, case.args
    assert isinstance(problem, go.LeastSquares) and case.standard_errors is not None
    print(f"NIST {case.name}: {len(y)} observations, {case.n} parameters, no starting guess")
    print(f"Device: {device.device_kind} (JAX {jax.__version__}, {jax.numpy.result_type(float)})\n")

    timing = timed(lambda: go.minimize(problem, args=(t, y)))
    fit = timing.output
    print(
        f"One fit: {go.Status(int(fit.status)).name}, {fit.nfev:,} evaluations; {_seconds(timing)}"
    )
    print(f"Sum of squares: {fit.fun:.10e}   NIST: {case.minimum:.10e}\n", flush=True)

    # A fit's residuals are smaller than the errors, by the degrees of freedom that it used.
    residuals = np.asarray(problem.residuals(fit.x, t, y))
    errors = (residuals - residuals.mean()) * np.sqrt(len(y) / (len(y) - case.n))
    ys = y + residuals - np.random.default_rng(0).choice(errors, (options.resamples, len(y)))
    on_cpu = device.platform == "cpu"
    for form in [options.form] if options.form else _FORMS if on_cpu else ["gpu"]:
        with go.extend.build_for(form):
            timing = timed(
                lambda: go.minimize_batch(problem, args=(t, ys), in_axes=(None, 0), progress=True)
            )
        fits = timing.output
        outcome = f"{np.sum(fits.success):,} converged; {_seconds(timing)}"
        print(f"In {_FORMS[form]}, {len(ys):,} bootstrap fits: {outcome}\n", flush=True)

    table = {
        "fit": fit.x,
        "NIST": case.minimizers[0],
        "std. error": np.sqrt(np.diag(go.covariance(problem, fit.x, args=(t, y)))),
        "NIST's": case.standard_errors,
        "bootstrap 2.5%": np.percentile(fits.x, 2.5, axis=0),
        "97.5%": np.percentile(fits.x, 97.5, axis=0),
    }
    print("  " + "".join(f"{name:>16}" for name in table))
    for i, row in enumerate(zip(*table.values(), strict=True)):
        print(f"b{i + 1}" + "".join(f"{value:16.8g}" for value in row))


if __name__ == "__main__":
    _main()
