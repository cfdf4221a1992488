"""Problems with several objectives, and the conditions that a solution meets."""

from .conditions import is_efficient, proves_infeasible
from .front import Front, pareto

__all__ = ["Front", "is_efficient", "pareto", "proves_infeasible"]
