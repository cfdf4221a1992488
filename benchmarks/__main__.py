"""Run the benchmarks named on the command line, or all, and print their tables as Markdown."""

import argparse
import importlib
import platform

import jax

# Each is a module of this package with a `run()` that prints its tables.
BENCHMARKS = [
    "latency",
    "curves",
    "fits",
    "odes",
    "direct",
    "bfgs",
    "memory",
    "reliability",
    "stopping",
    "bbob",
    "minlplib_search",
    "certified",
    "certified_constrained",
    "fit_proofs",
    "minlplib",
    "constrained",
    "cutting",
    "population",
    "sweeps",
    "scale",
]
# It needs CUDA's compiler, so it runs only when it is named.
NAMES = [*BENCHMARKS, "census"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"unknown benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {platform.machine()}, float64")
    for name in names or BENCHMARKS:
        importlib.import_module(f"{__package__}.{name}").run()


if __name__ == "__main__":
    main()
