"""Warp's source of a whole fit. `..runtime` imports a copy of this package for each variant.

It sets ``VARIANT`` in the copy first, so every type has a fixed size and stays in registers.
Functions have the names of their twins in `...numba`. `forward` and `backward` solve for tangent
vectors, and know no space. `geometry` takes those vectors to points and back.

Arrays are indexed ``[b, i]``, by row and then by point, segment or jump. A series has a row for
each thread of its team, and what the team shares is indexed ``[series(b), i]``.

Two traps: a variable that a loop changes must start as ``int(0)`` or ``real(0.0)``, and a tuple
assignment binds a reference to an array's entry, not its value.
"""

from typing import Any

VARIANT: Any
