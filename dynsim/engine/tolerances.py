"""The default `atol`, which follows each state's own size for as long as that is small."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import PyTree

from dynsim.core.params import State
from dynsim.engine.branchless import greater, lesser
from dynsim.engine.equations import AtolScale, Context, Equations, Shared

ROUNDING_NOISE = 16
"""The rounding error that the other states may put into one, in units of their last digit."""


@dataclass(frozen=True)
class ToleranceRule:
    """The error allowed in a step. Its state for one member is an `AtolScale`.

    Attributes:
        equations: What is integrated.
        precision: That of the job.
        follows_sizes: Whether each state's `atol` grows with it. That is worth its cost only if a step's acceptance can
            depend on `atol`.
    """

    equations: Equations
    precision: str
    follows_sizes: bool

    def start(self, z: State, constants: PyTree, shared: Shared) -> AtolScale:
        """The scales of a member that starts at `z`. They are 1 for an `atol` that the user gave."""
        default = self.equations.first_scales(z, jnp.asarray(shared.origin), constants)
        is_default = jnp.asarray(shared.atol_is_default) > 0
        reached = jnp.where(is_default, default.reached, 1.0).astype(self.precision)
        limit = jnp.where(is_default, default.limit, 1.0).astype(self.precision)
        return AtolScale(reached=reached if self.follows_sizes else jnp.ones((), self.precision), limit=limit)

    def grown(self, scales: AtolScale, z: State, context: Context) -> AtolScale:
        """The scales once the member has been at `z`."""
        if not self.follows_sizes:
            return scales
        sizes = self.equations.sizes(z, context.origin).astype(self.precision)
        return scales._replace(reached=lesser(greater(scales.reached, sizes), scales.limit))

    def at_start(self, z: State, scales: AtolScale, context: Context, shared: Shared) -> State:
        """The tolerance of a step from `z` whose end is not known yet. A state that has no size yet takes the limit."""
        scale = jnp.where(scales.reached > 0, scales.reached, scales.limit)
        atol = (jnp.asarray(shared.atol) * scale).astype(self.precision)
        return self.equations.tolerance(z, z, context._replace(atol=atol))

    def of_step(self, before: State, after: State, scales: AtolScale, context: Context, shared: Shared) -> State:
        """The tolerance of a step from `before` to `after`."""
        if not self.follows_sizes:
            return self.equations.tolerance(before, after, context)

        # A state that holds nothing but the others' rounding errors must not set the step.
        sizes = self.equations.sizes(after, context.origin)
        upstream_size = self.equations.system.upstream_totals(sizes).astype(self.precision)
        atol = jnp.asarray(shared.atol, self.precision)
        share = ROUNDING_NOISE * jnp.finfo(self.precision).eps * jnp.asarray(shared.atol_is_default, self.precision)
        noise = lesser(share * upstream_size, jnp.min(atol) * jnp.max(scales.limit))
        return self.equations.tolerance(before, after, context._replace(atol=atol * scales.reached + noise))
