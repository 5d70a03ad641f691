"""Running a solver over a batch."""

from . import newton
from .problem import Options, Problem, Solution, Steps

# Entries of y solved at once. This bounds the working memory; a GPU needs more to stay busy.
_CPU_CHUNK = 2**21
_DEVICE_CHUNK = 2**25


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


def solve(problem: Problem, options: Options, start: Steps | None = None) -> Solution:
    y = problem.y
    size = max(1, (_CPU_CHUNK if y.is_cpu else _DEVICE_CHUNK) // y[0].numel())
    chunks = [slice(first, first + size) for first in range(0, len(y), size)]
    return Solution.join(
        [newton.solve(problem.rows(rows), options, start and start.rows(rows)) for rows in chunks]
    )
