"""Error bands, by a wild bootstrap. A result supplies a `Recipe`, and the rest is shared."""

from .bootstrap import DRAWS, Bootstrap, fewest_draws, rank_of, require_tangents
from .recipe import PER_PLACE, Recipe, redrawn
