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
from dynsim.core.system import Field, is_present
from dynsim.core.tracing.inspection import may_jump, traced
from dynsim.engine.equations import AtolScale, Context, Equations
from dynsim.engine.methods.method import Point

Vectors = Float[Array, "vector state"]
SWITCHING_RTOL = 1e-10
"""The default for a flow that may jump, whose tangents are good to about the square root of `rtol`."""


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
        return joint[: self.system.size], joint[self.system.size :].reshape(self.count, self.system.size)

    def first_scales(self, start: State, origin: State, constants: Metric) -> AtolScale:
        return AtolScale(jnp.asarray(constants.scales), jnp.asarray(constants.scales))

    def begin(self, t: Time, z: State, context: Context) -> State:
        scales = context.constants.scales
        vectors = self._generic(z)
        if self.along_flow:
            heading = self.system.field(z, context.params)(t, z) / scales
            vectors = self._mended(jnp.concatenate([heading[None], vectors[1:]]))[0]
        return jnp.append(z, vectors * scales)

    def field(self, start: State, context: Context) -> Field:
        def evaluate(t: Time, joint: State) -> State:
            value, changes, _ = self._rates(t, start, joint, context)
            return jnp.append(value, changes)

        return evaluate

    def tolerance(self, before: State, after: State, context: Context) -> State:
        own = super().tolerance(self.split(before)[0], self.split(after)[0], context)
        return jnp.concatenate([own, *[context.rtol * context.constants.scales] * self.count])

    def reorthonormalised(self, point: Point, context: Context, *, final: ArrayLike = False) -> QRStep:
        """Gram-Schmidt on the tangents at `point`. Unless it is `final`, that waits while one straddles a jump."""
        (z, vectors) = self.split(point.z)
        (slope, changes) = self.split(point.slope)
        scales = context.constants.scales
        inverse = 1 / scales
        if self.system.is_map:
            basis, triangle, collapsed = self._mended(vectors * inverse)
            return QRStep(point=point._replace(z=jnp.append(z, basis * scales)), triangle=triangle, collapsed=collapsed)
        # The tangents' slopes are linear in them, and so take the same row operations.
        rows, triangle = _gram_schmidt(jnp.concatenate([vectors, changes], axis=1), jnp.square(inverse))
        joint = jnp.append(z, rows[:, : len(z)])
        changes = rows[:, len(z) :]
        if self.switching:
            straddles = [self._rates(point.t, point.z, state, context)[2] for state in (point.z, joint)]
            waits = (straddles[0] | straddles[1]) & ~jnp.asarray(final)
            joint = jnp.where(waits, point.z, joint)
            changes = jnp.where(waits, self.split(point.slope)[1], changes)
            triangle = jnp.where(waits, jnp.eye(self.count, dtype=z.dtype), triangle)
        return QRStep(
            point=Point(t=point.t, z=joint, slope=jnp.append(slope, changes)),
            triangle=triangle,
            collapsed=jnp.zeros(self.count, bool),
        )

    def _rates(self, t: Time, start: State, joint: State, context: Context) -> tuple[State, Vectors, Array]:
        """The rates of the state and of the tangents, and whether one of these straddles a jump."""
        (z, vectors) = self.split(joint)
        first = self.split(start)[0]
        metric = context.constants
        by_size = np.array(self.system.logarithmic) & (metric.by_size > 0)
        both = self.system.tangent_field(first, context.params, by_size)
        value, changes = jax.vmap(both, (None, None, 0), (None, 0))(t, z, vectors)
        if not self.switching:
            return value, changes, jnp.asarray(False)
        reach = jnp.sqrt(context.rtol)
        moving = ~by_size & is_present(first)
        beside = jax.vmap(self.system.field(first, context.params), (None, 0))(t, z + reach * moving * vectors)
        differences = jnp.where(moving, (beside - value) / reach, changes)
        # Each state is judged by its own rates, lest a fast one hide the jump of a slow one.
        excess = jnp.abs(differences - changes) / metric.scales
        smooth = (jnp.abs(changes) + jnp.abs(value)) / metric.scales
        curvature = jnp.minimum(100 * reach, 3) * jnp.max(smooth, axis=-1, keepdims=True)
        straddles = jnp.any(excess > 3 * smooth + curvature, axis=-1)
        return value, jnp.where(straddles[:, None], differences, changes), jnp.any(straddles)

    def _generic(self, like: Array) -> Vectors:
        """Orthonormal vectors that no invariant subspace of a model is likely to hold."""
        random = np.random.default_rng(0).normal(size=(self.system.size,) * 2)
        return jnp.asarray(np.linalg.qr(random)[0].T[: self.count], like.dtype)

    def _mended(self, vectors: Vectors) -> tuple[Vectors, Array, Array]:
        """Gram-Schmidt twice over, for vectors of any size that may be dependent. A lost one is replaced."""
        limits = jnp.finfo(vectors.dtype)
        spares = self._generic(vectors)
        basis = vectors[:0]
        columns = []
        collapsed = []
        for vector, spare in zip(vectors, spares, strict=True):
            size = jnp.maximum(jnp.max(jnp.abs(vector)), float(limits.tiny) ** 0.5)
            parts = basis @ (vector / size)
            rest = vector / size - parts @ basis
            length = jnp.sqrt(rest @ rest)
            collapsed.append(length < 16 * float(limits.eps))
            rest = jnp.where(collapsed[-1], spare, rest)
            rest = rest - (basis @ rest) @ basis
            column = size * jnp.append(parts, jnp.maximum(length, float(limits.eps)))
            columns.append(jnp.pad(column, (0, self.count - len(column))))
            basis = jnp.concatenate([basis, rest[None] / jnp.sqrt(rest @ rest)])
        return basis, jnp.stack(columns, axis=1), jnp.array(collapsed)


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
