"""The shapes of the solvers' arrays, which are NumPy's in a direct call and otherwise JAX's.

A game has n variables and m constraints. Its `rows` are those constraints and then the bounds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

# Type checkers cannot follow one formula through two array libraries.
if TYPE_CHECKING:
    Numbers: TypeAlias = Any
else:
    Numbers = ArrayLike

Scalar: TypeAlias = Float[Numbers, ""]
Flag: TypeAlias = Bool[Numbers, ""]
Count: TypeAlias = Int[Numbers, ""]
ByVariable: TypeAlias = Float[Numbers, "n"]
VariableMask: TypeAlias = Bool[Numbers, "n"]
ByConstraint: TypeAlias = Float[Numbers, "m"]
ByRow: TypeAlias = Float[Numbers, "rows"]
RowMask: TypeAlias = Bool[Numbers, "rows"]
ByPlayer: TypeAlias = Float[Numbers, "players"]
ByOwner: TypeAlias = Float[Numbers, "players+1"]  # the last entry is the common constraints'
Residuals: TypeAlias = Float[Numbers, "3"]  # feasibility, stationarity, complementarity

# In a game with leaders. `_leaders/response.py` explains responses and pairs.
ByLeader: TypeAlias = Shaped[Numbers, "leaders"]
Response: TypeAlias = Float[Numbers, "response"]
Responses: TypeAlias = Float[Numbers, "leaders response"]
ByPair: TypeAlias = Shaped[Numbers, "pairs"]
ByLeaderAndPair: TypeAlias = Float[Numbers, "leaders pairs"]
PairMask: TypeAlias = Bool[Numbers, "pairs"]
