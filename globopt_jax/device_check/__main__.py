"""Check the library's answers and rounding on the device that JAX finds, and time the main jobs."""

import argparse
import contextlib
import sys

from ..extend import build_for
from . import run

parser = argparse.ArgumentParser(prog="python -m globopt_jax.device_check", description=__doc__)
parser.add_argument("--minutes", type=float, default=7, help="default: %(default)s")
parser.add_argument("--form", choices=["gpu"], help="on a CPU, run the form that a GPU would get")
options = parser.parse_args()
with build_for(options.form) if options.form else contextlib.nullcontext():
    sys.exit(not run(options.minutes))
