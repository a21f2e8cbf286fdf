"""Multiple shooting for a periodic orbit, inside JAX.

The unknowns `x` are the nodes' changes from a known orbit, in natural units, and then the period's logarithm
relative to that orbit's.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynsim.core.params import State, Time
from dynsim.core.system import ParamValues, is_present
from dynsim.engine.job import choose
from dynsim.engine.methods.method import terms_for, with_error_estimate, with_iteration_tolerance
from dynsim.stability.orbits.orbit import well_conditioned
from dynsim.stability.orbits.shooting import ShootingMesh
from dynsim.stability.variational.propagator import Propagator

_SEGMENTS, _MOST_ITERATIONS, _SHORTEST_STRIDE = 32, 400, 1e-5


class _Walk(NamedTuple):
    """From the known orbit's parameters to the wanted ones."""

    good: Array
    share: Array
    """Of the way, at which `good` closes."""
    stride: Array
    x: Array
    last_change: Array
    iterations: Array


@dataclass(frozen=True, eq=False)
class DifferentiableShooting:
    propagator: Propagator
    mesh: ShootingMesh
    """The known orbit. Its second half has nodes at the same times as its first."""
    direction: np.ndarray
    """Along the orbit. The nodes move across it."""

    @classmethod
    def of(cls, propagator: Propagator, mesh: ShootingMesh) -> "DifferentiableShooting":
        times = np.arange(float(mesh.period))
        if not propagator.system.is_map:
            times = np.arange(_SEGMENTS) * (mesh.period / _SEGMENTS)
            coarse = well_conditioned(
                propagator, ShootingMesh(nodes=mesh.at(propagator, times)[0], times=times, period=mesh.period)
            )[0]
            halves = np.unique((coarse.times / mesh.period).round(12) % 0.5)
            halves = halves[np.diff(halves, append=0.5) > 1e-10]
            times = np.append(halves, halves + 0.5) * mesh.period
        nodes, slopes = mesh.at(propagator, times)
        direction = (slopes / propagator.scales).ravel()
        return cls(
            propagator=propagator,
            mesh=ShootingMesh(nodes=nodes, times=times, period=mesh.period),
            direction=direction / (np.linalg.norm(direction) or 1),
        )

    def _nodes(self, x: Array) -> Array:
        return self.mesh.nodes + x[:-1].reshape(self.mesh.nodes.shape) * self.propagator.scales

    def state(self, x: Array) -> State:
        return self.propagator.system.decode(self.propagator.system.wrapped(self._nodes(x)[0]))

    def period(self, x: Array, params: ParamValues) -> Array:
        system = self.propagator.system
        if system.is_autonomous_flow or system.is_map:
            return self.mesh.period * jnp.exp(x[-1] * system.is_autonomous_flow)
        return round(self.mesh.period / self.propagator.traits.period) * system.forcing_period(params)

    def _leg(self, z: State, start: Time, length: Time, params: ParamValues) -> tuple[State, State, Array]:
        """A segment's end, the field there in units, and the end's derivative by the start in units."""
        system = self.propagator.system
        scales = self.propagator.scales
        settings = self.propagator.settings
        both = system.tangent_field(z, params)

        def rates(t: Time, z: State, matrix: Array) -> tuple[State, Array]:
            value, columns = jax.vmap(both, (None, None, 1), (0, 1))(t, z, scales[:, None] * matrix)
            return value[0], columns / scales[:, None]

        if system.is_map:
            end, matrix = rates(start, z, jnp.eye(system.size))
            return end, 0 * scales, matrix

        def field(share: Time, scaled: Array) -> Array:
            joint = scaled * settings.rtol
            slope, change = rates(start + share * length, z + scales * joint[0], joint[1:])
            return jnp.vstack([slope / scales, change]) * length / settings.rtol

        longest = jax.lax.stop_gradient(settings.max_dt / length) if np.isfinite(settings.max_dt) else None
        solution = diffrax.diffeqsolve(
            terms_for(settings.solver, field),
            with_iteration_tolerance(with_error_estimate(settings.solver)),
            t0=0.0,
            t1=1.0,
            dt0=0.1,
            y0=jnp.eye(system.size + 1, system.size, -1) / settings.rtol,
            stepsize_controller=diffrax.PIDController(
                settings.rtol, 1.0, dtmax=longest, dtmin=1e-14, force_dtmin=False
            ),
            max_steps=int(settings.max_steps),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        assert solution.ys is not None
        joint = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0] * settings.rtol, jnp.nan)
        end = z + scales * joint[0]
        return end, system.field(z, params)(start + length, end) / scales, joint[1:]

    def _legs(self, x: Array, params: ParamValues) -> tuple[Array, Array, Array]:
        stretch = 1.0 if self.propagator.system.is_map else self.period(x, params) / self.mesh.period
        starts = stretch * self.mesh.times
        lengths = stretch * (self.mesh.end_times - self.mesh.times)
        return jax.vmap(self._leg, (0, 0, 0, None))(self._nodes(x), starts, lengths, params)

    def factors(self, x: Array, params: ParamValues) -> Array:
        """The segments' matrices: for an unforced flow, on the planes across it."""
        _, slopes, matrices = self._legs(x, params)
        if not self.propagator.system.is_autonomous_flow:
            return matrices
        # A reflection takes the first axis to the flow's direction, and the others to the plane across it.
        mirrors = slopes.at[:, 0].add(jnp.where(slopes[:, 0] < 0, -1, 1) * jnp.linalg.norm(slopes, axis=1))
        mirrors /= jnp.linalg.norm(mirrors, axis=1, keepdims=True)
        planes = (jnp.eye(slopes.shape[1]) - 2 * mirrors[:, :, None] * mirrors[:, None])[:, :, 1:]
        return planes.transpose(0, 2, 1) @ matrices @ jnp.roll(planes, 1, axis=0)

    def _equations(self, x: Array, params: ParamValues) -> tuple[Array, Array]:
        """The gaps and the phase, and their derivative by `x`. A missing species, and a forced period, stay fixed."""
        system = self.propagator.system
        (ends, slopes, matrices) = self._legs(x, params)
        count = len(self.mesh.times)
        gaps = system.shortest(ends - jnp.roll(self._nodes(x), -1, axis=0)) / self.propagator.scales
        blocks = jnp.einsum("kij,kl->kilj", matrices, jnp.eye(count)).reshape(gaps.size, -1)
        lengths = (self.mesh.end_times - self.mesh.times)[:, None] * jnp.exp(x[-1])
        square = jnp.column_stack(
            [blocks - np.roll(np.eye(gaps.size), system.size, axis=1), (slopes * lengths).ravel()]
        )
        square = jnp.vstack([square, np.append(self.direction, 0)])
        moves = np.append(is_present(self.mesh.nodes), system.is_autonomous_flow)
        residuals = jnp.where(moves, jnp.append(gaps, self.direction @ x[:-1]), x)
        return residuals, jnp.where(moves & moves[:, None], square, np.eye(len(x)))

    def _breadth(self, x: Array) -> Array:
        """How much the two halves differ. It vanishes where the orbit shrinks to a point, or to half its period."""
        nodes = self._nodes(x)
        propagator = self.propagator
        return jnp.abs(
            propagator.system.shortest(nodes - jnp.roll(nodes, len(nodes) // 2, 0)) / propagator.scales
        ).max()

    def _walked(self, params: ParamValues) -> Array:
        """Newton's method, in strides that are halved whenever it does not contract or heads for another orbit."""
        known = self.propagator.params
        accuracy = max(1e-9, 100 * self.propagator.settings.rtol)

        def step(walk: _Walk) -> _Walk:
            share = jnp.minimum(walk.share + walk.stride, 1)
            now = {n: jnp.where(v == known[n], v, (1 - share) * known[n] + share * v) for n, v in params.items()}
            residuals, square = self._equations(walk.x, now)
            change = jnp.linalg.solve(square, residuals)
            x = walk.x - change
            size = jnp.abs(change).max()
            count = walk.iterations + 1
            is_sound = (size < 0.6 * walk.last_change) & (self._breadth(x) + 1e-7 > 0.5 * self._breadth(walk.good))
            first = jnp.asarray(1.0)
            onward = choose(
                size < accuracy,
                _Walk(good=x, share=share, stride=2 * walk.stride, x=x, last_change=first, iterations=count),
                walk._replace(x=x, last_change=size, iterations=count),
            )
            return choose(
                is_sound,
                onward,
                _Walk(
                    good=walk.good,
                    share=walk.share,
                    stride=(share - walk.share) / 2,
                    x=walk.good,
                    last_change=first,
                    iterations=count,
                ),
            )

        def goes_on(walk: _Walk) -> Array:
            return (walk.share < 1) & (walk.stride > _SHORTEST_STRIDE) & (walk.iterations < _MOST_ITERATIONS)

        x = jnp.zeros(self.mesh.nodes.size + 1)
        walk = jax.lax.while_loop(
            goes_on,
            step,
            _Walk(
                good=x,
                share=jnp.zeros(()),
                stride=jnp.ones(()),
                x=x,
                last_change=jnp.ones(()),
                iterations=jnp.asarray(0),
            ),
        )
        return jnp.where(walk.share < 1, jnp.nan, walk.good)

    def root(self, params: ParamValues) -> Array:
        """The `x` at which the orbit closes, or NaN."""
        root = jax.custom_jvp(self._walked)

        @root.defjvp
        def _(primals: tuple[ParamValues], tangents: tuple[ParamValues]) -> tuple[Array, Array]:
            x = root(*primals)
            _, change, square = jax.jvp(functools.partial(self._equations, x), primals, tangents, has_aux=True)
            return x, -jnp.linalg.solve(square, change)

        return root(params)
