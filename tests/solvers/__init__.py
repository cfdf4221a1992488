"""The solvers that the contract suite holds to account. Every solver has a line in its family."""

from . import box, certified, constrained, cutting, example, local, population

ENTRIES = [
    entry
    for family in (local, box, constrained, population, cutting, certified, example)
    for entry in family.ENTRIES
]
