"""Multiple shooting for a periodic orbit, inside JAX.

The unknowns `x` are the nodes' changes from a known orbit, in the states' scales, and then the period's logarithm
relative to that orbit's.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dynsim.core.params import State, Time
from dynsim.core.state_space import is_present
from dynsim.core.system import ParamValues
from dynsim.engine.branchless import choose
from dynsim.engine.methods.diffrax_solvers import terms_for, with_error_estimate, with_iteration_tolerance
from dynsim.stability.orbits.mesh import ShootingMesh
from dynsim.stability.orbits.orbit import well_conditioned
from dynsim.stability.variational.propagator import Propagator

_SEGMENTS = 32
"""Of a flow's orbit, before any are divided. The mesh cannot adapt inside JAX, so it has some to spare."""
_PHASE_DIGITS = 12
"""Nodes' phases are rounded to so many, so that those half a period apart are equal."""
_LEAST_PHASE_STEP = 1e-10
"""As a share of the period. Nodes that are closer differ only by that rounding."""
_FIRST_STEP = 0.1
"""The solver's, as a share of a segment."""
_LEAST_STEP = 1e-14
"""As a share of a segment. A shorter step would be lost in rounding, so the solve fails instead."""

_MOST_ITERATIONS = 400
"""Newton's steps over the whole homotopy, which bound the time spent on parameters that cannot be reached."""
_LEAST_HOMOTOPY_STEP = 1e-5
"""As a share of the way. Where even this fails, the orbit is taken to end."""
_LARGEST_CORRECTION = 1.0
"""In scales. It stands for the correction before the first, which must contract against it like any other."""
_CONTRACTION = 0.6
"""Each correction must be less than this share of the last. Near a simple root they fall far faster."""
_TOLERANCE_PER_RTOL = 100
"""Newton's method has converged at a correction of so many `rtol`, which is clear of the solver's own error."""
_LEAST_TOLERANCE = 1e-9
"""The floor of that, in scales, which is clear of rounding in the linear solve."""
_LEAST_ASYMMETRY_SHARE = 0.5
"""An orbit that loses more of its asymmetry in one step is collapsing onto a point, or onto half its period."""
_NEGLIGIBLE_ASYMMETRY = 1e-7
"""In scales. It lets through an orbit that has none to lose, such as a map's fixed point."""


class _SegmentEnd(NamedTuple):
    """Of one segment, or of each along a leading axis."""

    state: State
    slope: State
    """The field there, in scales. It is 0 for a map."""
    matrix: Array
    """The end's derivative by the start, both in scales."""


class _HomotopyState(NamedTuple):
    """On the straight way from the known orbit's parameters to the wanted ones."""

    root: Array
    """The last `x` at which the orbit closed."""
    progress: Array
    """The share of the way at which it did."""
    step: Array
    """The further share that is being tried."""
    x: Array
    """Newton's iterate there."""
    last_correction: Array
    iterations: Array


@dataclass(frozen=True, eq=False)
class DifferentiableShooting:
    """The equations that close an orbit, and their root as a differentiable function of the parameters.

    `stability.orbits.shooting` solves the same equations on the host, with its segments on the engines. This class
    keeps a Newton loop and variational equations of its own because they run inside JAX, under the caller's `jit`,
    `vmap` and `grad`. So its mesh is fixed, failure is a NaN, and its derivatives have no correction at a jump.
    """

    propagator: Propagator
    """Has the system, the known orbit's parameters, the scales and the settings. Only `of` runs it."""
    mesh: ShootingMesh
    """The known orbit. Its second half has nodes at the same times as its first."""
    direction: np.ndarray
    """Along the orbit. The phase condition is that the nodes move across it."""

    @classmethod
    def of(cls, propagator: Propagator, mesh: ShootingMesh) -> "DifferentiableShooting":
        """The equations about the orbit that `mesh` closes."""
        times = np.arange(float(mesh.period)) if propagator.system.is_map else _node_times(propagator, mesh)
        nodes, slopes = mesh.at(propagator, times)
        direction = (slopes / propagator.scales).ravel()
        return cls(
            propagator=propagator,
            mesh=ShootingMesh(nodes=nodes, times=times, period=mesh.period),
            direction=direction / (np.linalg.norm(direction) or 1),
        )

    def root(self, params: ParamValues) -> Array:
        """The `x` at which the orbit closes, or NaN. Its derivative is that of the implicit function theorem."""
        root = jax.custom_jvp(self._followed_to)

        @root.defjvp
        def _(primals: tuple[ParamValues], tangents: tuple[ParamValues]) -> tuple[Array, Array]:
            x = root(*primals)
            _, change, jacobian = jax.jvp(functools.partial(self._equations, x), primals, tangents, has_aux=True)
            return x, -jnp.linalg.solve(jacobian, change)

        return root(params)

    def state(self, x: Array) -> State:
        """The first node, as the model's values."""
        system = self.propagator.system
        return system.decode(system.wrapped(self._nodes(x)[0]))

    def period(self, x: Array, params: ParamValues) -> Array:
        """An unknown for an unforced flow. Otherwise it stays the same number of iterates, or of forcing periods."""
        system = self.propagator.system
        if system.is_autonomous_flow:
            return self.mesh.period * jnp.exp(x[-1])
        if system.is_map:
            return jnp.asarray(self.mesh.period, float)
        return round(self.mesh.period / self.propagator.traits.period) * system.forcing_period(params)

    def monodromy_factors(self, x: Array, params: ParamValues) -> Array:
        """The segments' matrices: for an unforced flow, between the planes across it."""
        ends = self._segment_ends(x, params)
        if not self.propagator.system.is_autonomous_flow:
            return ends.matrix

        # Householder's reflection takes the first axis to the flow's direction, and the others to the plane across it.
        slopes = ends.slope
        normals = slopes.at[:, 0].add(jnp.where(slopes[:, 0] < 0, -1, 1) * jnp.linalg.norm(slopes, axis=1))
        normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
        reflections = jnp.eye(slopes.shape[1]) - 2 * normals[:, :, None] * normals[:, None]
        planes = reflections[:, :, 1:]
        return planes.transpose(0, 2, 1) @ ends.matrix @ jnp.roll(planes, 1, axis=0)

    def _nodes(self, x: Array) -> Array:
        return self.mesh.nodes + x[:-1].reshape(self.mesh.nodes.shape) * self.propagator.scales

    def _segment_ends(self, x: Array, params: ParamValues) -> _SegmentEnd:
        stretch = 1.0 if self.propagator.system.is_map else self.period(x, params) / self.mesh.period
        starts = stretch * self.mesh.times
        lengths = stretch * (self.mesh.end_times - self.mesh.times)
        return jax.vmap(self._segment_end, (0, 0, 0, None))(self._nodes(x), starts, lengths, params)

    def _segment_end(self, node: State, start: Time, length: Time, params: ParamValues) -> _SegmentEnd:
        system = self.propagator.system
        scales = self.propagator.scales
        rtol = self.propagator.settings.rtol
        tangent_field = system.tangent_field(node, params)

        def variational(t: Time, z: State, matrix: Array) -> tuple[State, Array]:
            copies, columns = jax.vmap(tangent_field, (None, None, 1), (0, 1))(t, z, scales[:, None] * matrix)
            return copies[0], columns / scales[:, None]

        if system.is_map:
            end, matrix = variational(start, node, jnp.eye(system.size))
            return _SegmentEnd(state=end, slope=jnp.zeros(system.size), matrix=matrix)

        # The first row is the displacement from the node and the others are the matrix, all in multiples of `rtol`.
        def field(share: Time, scaled_rows: Array) -> Array:
            rows = scaled_rows * rtol
            slope, change = variational(start + share * length, node + scales * rows[0], rows[1:])
            return jnp.vstack([slope / scales, change]) * length / rtol

        rows = self._solved(field, jnp.eye(system.size + 1, system.size, -1) / rtol, length) * rtol
        end = node + scales * rows[0]
        return _SegmentEnd(state=end, slope=system.field(node, params)(start + length, end) / scales, matrix=rows[1:])

    def _solved(self, field: Callable[[Time, Array], Array], initial: Array, length: Time) -> Array:
        """The solution at 1 from `initial` at 0, to an absolute tolerance of 1, or NaN. The model takes `length`."""
        settings = self.propagator.settings
        longest_step = jax.lax.stop_gradient(settings.max_dt / length) if np.isfinite(settings.max_dt) else None
        solution = diffrax.diffeqsolve(
            terms_for(settings.solver, field),
            with_iteration_tolerance(with_error_estimate(settings.solver)),
            t0=0.0,
            t1=1.0,
            dt0=_FIRST_STEP,
            y0=initial,
            stepsize_controller=diffrax.PIDController(
                rtol=settings.rtol, atol=1.0, dtmax=longest_step, dtmin=_LEAST_STEP, force_dtmin=False
            ),
            max_steps=int(settings.max_steps),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        assert solution.ys is not None
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)

    def _equations(self, x: Array, params: ParamValues) -> tuple[Array, Array]:
        """The defects and the phase condition, and their Jacobian. An absent species and a given period stay fixed."""
        system = self.propagator.system
        ends = self._segment_ends(x, params)
        defects = system.shortest(ends.state - jnp.roll(self._nodes(x), -1, axis=0)) / self.propagator.scales

        by_own_node = jnp.einsum("kij,kl->kilj", ends.matrix, jnp.eye(len(defects))).reshape(defects.size, -1)
        by_next_node = np.roll(np.eye(defects.size), system.size, axis=1)
        lengths = (self.mesh.end_times - self.mesh.times)[:, None] * jnp.exp(x[-1])
        by_log_period = (ends.slope * lengths).ravel()
        of_defects = jnp.column_stack([by_own_node - by_next_node, by_log_period])
        jacobian = jnp.vstack([of_defects, np.append(self.direction, 0)])

        is_free = np.append(is_present(self.mesh.nodes), system.is_autonomous_flow)
        residuals = jnp.where(is_free, jnp.append(defects, self.direction @ x[:-1]), x)
        return residuals, jnp.where(is_free & is_free[:, None], jacobian, np.eye(len(x)))

    def _asymmetry(self, x: Array) -> Array:
        """How much the two halves differ. It vanishes where the orbit shrinks to a point, or to half its period."""
        nodes = self._nodes(x)
        differences = self.propagator.system.shortest(nodes - jnp.roll(nodes, len(nodes) // 2, 0))
        return jnp.abs(differences / self.propagator.scales).max()

    def _followed_to(self, params: ParamValues) -> Array:
        """The root at `params` by a homotopy from the known orbit, or NaN if that does not arrive."""

        def goes_on(state: _HomotopyState) -> Array:
            return (state.progress < 1) & (state.step > _LEAST_HOMOTOPY_STEP) & (state.iterations < _MOST_ITERATIONS)

        known_root = jnp.zeros(self.mesh.nodes.size + 1)
        first = _HomotopyState(
            root=known_root,
            progress=jnp.zeros(()),
            step=jnp.ones(()),
            x=known_root,
            last_correction=jnp.asarray(_LARGEST_CORRECTION, float),
            iterations=jnp.asarray(0),
        )
        last = jax.lax.while_loop(goes_on, functools.partial(self._newton_step, params), first)
        return jnp.where(last.progress < 1, jnp.nan, last.root)

    def _newton_step(self, wanted: ParamValues, state: _HomotopyState) -> _HomotopyState:
        """One iteration. The homotopy's step is halved if it does not contract, or heads for another orbit."""
        share = jnp.minimum(state.progress + state.step, 1)
        params = {name: _between(self.propagator.params[name], value, share) for name, value in wanted.items()}
        residuals, jacobian = self._equations(state.x, params)
        change = jnp.linalg.solve(jacobian, residuals)
        x = state.x - change
        correction = jnp.abs(change).max()

        contracts = correction < _CONTRACTION * state.last_correction
        least_asymmetry = _LEAST_ASYMMETRY_SHARE * self._asymmetry(state.root)
        keeps_its_shape = self._asymmetry(x) + _NEGLIGIBLE_ASYMMETRY > least_asymmetry
        tolerance = max(_LEAST_TOLERANCE, _TOLERANCE_PER_RTOL * self.propagator.settings.rtol)

        afresh = state._replace(last_correction=jnp.asarray(_LARGEST_CORRECTION), iterations=state.iterations + 1)
        converged = afresh._replace(root=x, progress=share, step=2 * state.step, x=x)
        iterating = afresh._replace(x=x, last_correction=correction)
        retreated = afresh._replace(step=(share - state.progress) / 2, x=state.root)
        return choose(contracts & keeps_its_shape, choose(correction < tolerance, converged, iterating), retreated)


def _between(known: ArrayLike, wanted: ArrayLike, share: Array) -> Array:
    """A parameter at a share of the way. One that does not change stays exact, even if it is infinite."""
    return jnp.where(wanted == known, wanted, (1 - share) * known + share * wanted)


def _node_times(propagator: Propagator, mesh: ShootingMesh) -> np.ndarray:
    """For a flow: times that make every segment well conditioned, and that repeat after half the period."""
    times = np.arange(_SEGMENTS) * (mesh.period / _SEGMENTS)
    nodes, _ = mesh.at(propagator, times)
    divided, _ = well_conditioned(propagator, ShootingMesh(nodes=nodes, times=times, period=mesh.period))
    phases = np.unique((divided.times / mesh.period).round(_PHASE_DIGITS) % 0.5)
    phases = phases[np.diff(phases, append=0.5) > _LEAST_PHASE_STEP]
    return np.append(phases, phases + 0.5) * mesh.period
