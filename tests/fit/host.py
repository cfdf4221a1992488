"""One of two hosts that make the same fit: `python -m fit.host FOLDER PORT RANK`."""

import sys

import jax
from batch.child import join

import globopt_jax as go

from .common import decays, fit

if __name__ == "__main__":
    folder, port, rank = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    join(int(port), int(rank))
    y = decays((600,), seed=3)
    go.save(f"{folder}/{rank}.npz", fit(y, mask=y[:, 0] > 120, checkpoint=f"{folder}/checkpoint"))
