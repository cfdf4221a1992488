"""The first release, for comparisons with it. This needs a git checkout with its history."""

import atexit
import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT = "2394019"
CHECKOUT = Path(__file__).parents[1]


@functools.cache
def path() -> Path:
    """Return a folder that holds its package, to be put on `PYTHONPATH`."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    packed = subprocess.check_output(["git", "archive", COMMIT, "globopt_jax"], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name, filter="data")
    return Path(folder.name)
