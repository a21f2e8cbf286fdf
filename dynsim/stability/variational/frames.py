"""A state with a frame of tangent vectors, kept orthonormal as it is carried along."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from dynsim.core.model import Model
from dynsim.core.params import State, Time
from dynsim.core.state_space import is_present
from dynsim.core.system import Field
from dynsim.core.tracing.inspection import may_jump, traced
from dynsim.engine.equations import AtolScale, Context, Equations
from dynsim.engine.methods.base import Point

Vectors = Float[Array, "vector state"]
SWITCHING_RTOL = 1e-10
"""The default for a flow that may jump, whose tangents are good to about the square root of `rtol`."""
_JUMP_CONTRAST = 3
"""A difference of fields shows a jump if it departs from the derivative by this many times the state's smooth rates."""
_CURVATURE = 100
"""How far curvature may make it depart besides: in the fastest state's rates, for each scale to the neighbour."""
_MOST_CURVATURE = 3
"""The limit to that allowance, lest a loose `rtol` hide every jump."""
_LOST_ULPS = 16
"""What Gram-Schmidt leaves of a vector is rounding error if it is within so many units of the last digit."""


class Metric(NamedTuple):
    """How one member's tangents are measured."""

    scales: ArrayLike
    by_size: ArrayLike
    """Above 0 for a positive state whose tangent is its size and not its logarithm."""


class QRStep(NamedTuple):
    """A step's end with its frame orthonormal again: the old vector j is the sum of triangle[i, j] × the new i."""

    point: Point
    triangle: Float[Array, "vector vector"]
    collapsed: Bool[Array, " vector"]
    """Which vectors a map sent into the span of the earlier ones. Their diagonal entries are rounding errors."""


class _FrameRates(NamedTuple):
    state: State
    tangents: Vectors
    straddles: Array
    """Whether the state and its neighbour along some tangent lie on opposite sides of a jump."""


class _Orthonormalised(NamedTuple):
    basis: Vectors
    triangle: Float[Array, "vector vector"]
    collapsed: Bool[Array, " vector"]


def switches(model: Model) -> bool:
    """Whether the model is a flow whose field could jump as the state moves."""
    return not model.is_map and may_jump(traced(model))


@dataclass(frozen=True)
class Frame(Equations):
    """A state followed by `count` tangents, all under error control. Each member's constants are a `Metric`.

    Where a flow is `switching`, the variational equations would miss the shift in the moment of a jump. So for
    as long as the state and its neighbour along a tangent lie on opposite sides of one, that tangent follows
    the difference of their fields.
    """

    count: int
    switching: bool
    along_flow: bool = False
    """Whether the first tangent starts along the flow."""

    def split(self, joint: State) -> tuple[State, Vectors]:
        """The state, and the tangents in rows."""
        return joint[: self.system.size], joint[self.system.size :].reshape(self.count, self.system.size)

    def first_scales(self, start: State, origin: State, constants: Metric) -> AtolScale:
        return AtolScale(reached=jnp.asarray(constants.scales), limit=jnp.asarray(constants.scales))

    def begin(self, t: Time, z: State, context: Context) -> State:
        scales = context.constants.scales
        vectors = self._generic(z)
        if self.along_flow:
            flow = self.system.field(z, context.params)(t, z) / scales
            vectors = self._mended(jnp.concatenate([flow[None], vectors[1:]])).basis
        return jnp.append(z, vectors * scales)

    def field(self, start: State, context: Context) -> Field:
        def evaluate(t: Time, joint: State) -> State:
            rates = self._rates(t, start, joint, context)
            return jnp.append(rates.state, rates.tangents)

        return evaluate

    def tolerance(self, before: State, after: State, context: Context) -> State:
        own = super().tolerance(before[: self.system.size], after[: self.system.size], context)
        return jnp.concatenate([own, *[context.rtol * context.constants.scales] * self.count])

    def reorthonormalised(self, point: Point, context: Context, *, final: ArrayLike = False) -> QRStep:
        """Gram-Schmidt on the tangents at `point`. Unless it is `final`, that waits while one straddles a jump."""
        z, vectors = self.split(point.z)
        slope, old_changes = self.split(point.slope)
        scales = context.constants.scales
        inverse = 1 / scales
        if self.system.is_map:
            mended = self._mended(vectors * inverse)
            point = point._replace(z=jnp.append(z, mended.basis * scales))
            return QRStep(point=point, triangle=mended.triangle, collapsed=mended.collapsed)

        # The tangents' slopes are linear in them, and so take the same row operations.
        rows, triangle = _gram_schmidt(jnp.concatenate([vectors, old_changes], axis=1), jnp.square(inverse))
        joint = jnp.append(z, rows[:, : len(z)])
        changes = rows[:, len(z) :]
        if self.switching:
            straddled = self._rates(point.t, point.z, point.z, context).straddles
            would_straddle = self._rates(point.t, point.z, joint, context).straddles
            waits = (straddled | would_straddle) & ~jnp.asarray(final)
            joint = jnp.where(waits, point.z, joint)
            changes = jnp.where(waits, old_changes, changes)
            triangle = jnp.where(waits, jnp.eye(self.count, dtype=z.dtype), triangle)
        return QRStep(
            point=Point(t=point.t, z=joint, slope=jnp.append(slope, changes)),
            triangle=triangle,
            collapsed=jnp.zeros(self.count, bool),
        )

    def _rates(self, t: Time, start: State, joint: State, context: Context) -> _FrameRates:
        z, vectors = self.split(joint)
        first = start[: self.system.size]
        metric = context.constants
        by_size = np.array(self.system.logarithmic) & (metric.by_size > 0)
        both = self.system.tangent_field(first, context.params, by_size)
        value, changes = jax.vmap(both, in_axes=(None, None, 0), out_axes=(None, 0))(t, z, vectors)
        if not self.switching:
            return _FrameRates(state=value, tangents=changes, straddles=jnp.asarray(False))

        reach = jnp.sqrt(context.rtol)
        moving = ~by_size & is_present(first)
        field = self.system.field(first, context.params)
        beside = jax.vmap(field, in_axes=(None, 0))(t, z + reach * moving * vectors)
        differences = jnp.where(moving, (beside - value) / reach, changes)

        # Each state is judged by its own rates, lest a fast one hide the jump of a slow one.
        excess = jnp.abs(differences - changes) / metric.scales
        smooth = (jnp.abs(changes) + jnp.abs(value)) / metric.scales
        curvature = jnp.minimum(_CURVATURE * reach, _MOST_CURVATURE) * jnp.max(smooth, axis=-1, keepdims=True)
        straddles = jnp.any(excess > _JUMP_CONTRAST * smooth + curvature, axis=-1)
        tangents = jnp.where(straddles[:, None], differences, changes)
        return _FrameRates(state=value, tangents=tangents, straddles=jnp.any(straddles))

    def _generic(self, like: Array) -> Vectors:
        """Orthonormal vectors that no invariant subspace of a model is likely to hold."""
        random = np.random.default_rng(0).normal(size=(self.system.size, self.system.size))
        return jnp.asarray(np.linalg.qr(random).Q.T[: self.count], like.dtype)

    def _mended(self, vectors: Vectors) -> _Orthonormalised:
        """Gram-Schmidt twice over, for vectors of any size that may be dependent. A lost one is replaced."""
        limits = jnp.finfo(vectors.dtype)
        spares = self._generic(vectors)
        basis = vectors[:0]
        columns = []
        collapsed = []
        for vector, spare in zip(vectors, spares, strict=True):
            size = jnp.maximum(jnp.max(jnp.abs(vector)), float(limits.tiny) ** 0.5)
            parts = basis @ (vector / size)
            remainder = vector / size - parts @ basis
            length = jnp.sqrt(remainder @ remainder)
            is_lost = length < _LOST_ULPS * float(limits.eps)

            remainder = jnp.where(is_lost, spare, remainder)
            remainder = remainder - (basis @ remainder) @ basis
            column = size * jnp.append(parts, jnp.maximum(length, float(limits.eps)))
            columns.append(jnp.pad(column, (0, self.count - len(column))))
            collapsed.append(is_lost)
            basis = jnp.concatenate([basis, remainder[None] / jnp.sqrt(remainder @ remainder)])
        return _Orthonormalised(basis=basis, triangle=jnp.stack(columns, axis=1), collapsed=jnp.array(collapsed))


def _gram_schmidt(rows: Array, weights: State) -> tuple[Array, Array]:
    """`rows` combined so that their first entries, one for each weight, are orthonormal, and the triangle."""
    done = []
    triangle = []
    size = len(weights)
    for index in range(len(rows)):
        products = rows[:, :size] @ (rows[0, :size] * weights)
        inverse = 1 / jnp.sqrt(products[0])
        done.append(rows[0] * inverse)
        triangle.append(jnp.pad(products * inverse, (index, 0)))
        rows = rows[1:] - (products[1:] * inverse)[:, None] * done[-1]
    return jnp.stack(done), jnp.stack(triangle)
