"""Local methods for problems with constraints."""

from .fdipa import FDIPA
from .sqp import SQP

__all__ = ["FDIPA", "SQP"]
