"""Models whose attractors and basins are known by construction, and judges of what the verbs make of them.

Each family is one function. Its spacings, rotation, units and offset are parameters, so that it compiles only once.
A judge returns "right", "unsure" or "wrong", and why.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import dynsim as ds

ROOTS = 7
"""Attractors alternate with the edges of their basins. Unused roots have the weight 0."""
FAMILIES = ("wells", "polynomial", "pocket", "cycles", "map", "forced")
VERBS = ("basins", "attractors", "scan", "equilibria", "bifurcation_diagram")
_THINNEST = 2e-3
"""The box is 2 wide, so this is a thousandth of it."""
_DRIVE = 0.05
_PARAMS = {
    "roots": np.zeros(ROOTS),
    "used": np.ones(ROOTS),
    "widths": np.ones(ROOTS),
    "turn": np.eye(2),
    "unit": np.ones(2),
    "offset": np.zeros(2),
    "pace": 1.0,
    "shift": 0.0,
}


def _inner(y, p):
    return p.turn.T @ ((y - p.offset) / p.unit)


def _outer(rates, p):
    return p.unit * (p.turn @ jnp.stack(rates))


def _pull(u, p):
    """Zero at the roots, with slopes of order 1 whatever their spacing, and of alternating sign."""
    gaps = u - p.roots
    factors = jnp.where(p.used > 0, gaps / jnp.sqrt(gaps**2 + p.widths**2), 1)
    nearest = 1 / jnp.sqrt(jnp.sum(p.used / (gaps**2 + p.widths**2)))
    return -nearest * jnp.prod(factors)


@ds.flow(["x", "y"], params=_PARAMS)
def wells(t, y, p):
    u, v = _inner(y, p)
    return p.pace * _outer([_pull(u - p.shift, p), -v], p)


@ds.flow(["x", "y"], params=_PARAMS)
def polynomial(t, y, p):
    u, v = _inner(y, p)
    return p.pace * _outer([-jnp.prod(jnp.where(p.used > 0, 4 * (u - p.shift - p.roots), 1)), -v], p)


@ds.flow(["x", "y"], params=_PARAMS)
def pocket(t, y, p):
    """One plain well, with small ones let into its side. Away from those, its linearisation is exact."""
    u, v = _inner(y, p)
    u = u - p.shift
    middles, halves = (p.roots[1::2] + p.roots[2::2]) / 2, (p.roots[2::2] - p.roots[1::2]) / 2
    bumps = 1 - 2 * jnp.exp(-np.log(2) * ((u - middles) / jnp.where(p.used[2::2] > 0, halves, 1)) ** 2)
    damping = jnp.where(p.used[2::2] > 0, 1 - (1 - halves) * jnp.exp(-(((u - middles) / (8 * halves + 1e-30)) ** 2)), 1)
    return p.pace * _outer([-(u - p.roots[0]) * jnp.prod(jnp.where(p.used[2::2] > 0, bumps, 1) * damping), -v], p)


@ds.flow(["x", "y"], params=_PARAMS)
def cycles(t, y, p):
    """Nested circles round an unstable focus, all of one period."""
    u, v = _inner(y, p)
    u = u - p.shift
    radius = jnp.sqrt(u**2 + v**2 + (1e-3 * p.roots[0]) ** 2)
    growth = 0.3 * _pull(radius, p) / jnp.sqrt(radius**2 + p.roots[0] ** 2)
    return p.pace * _outer([growth * u - v, growth * v + u], p)


@ds.discrete(["x", "y"], params=_PARAMS)
def iterated(t, y, p):
    u, v = _inner(y, p)
    return y + _outer([0.3 * _pull(u - p.shift, p), -1.5 * v], p)


@ds.flow(["x", "y"], params=_PARAMS, period=lambda p: 2 * jnp.pi / p.pace)
def forced(t, y, p):
    """The wells, shaken to and fro."""
    u, v = _inner(y, p)
    phase = p.pace * t
    shaken = _pull(u - p.shift - _DRIVE * jnp.sin(phase), p)
    return p.pace * _outer([0.3 * shaken + _DRIVE * jnp.cos(phase), -0.3 * v], p)


_MODELS = dict(zip(FAMILIES, (wells, polynomial, pocket, cycles, iterated, forced), strict=True))


class Case(NamedTuple):
    family: str
    model: ds.Model
    box: dict
    roots: np.ndarray
    """Attractors at the even places."""

    def inner(self, y):
        p = self.model.params
        return ((y - p["offset"]) / p["unit"]) @ p["turn"]

    def place(self, y, shift=0.0):
        """The coordinate in which the roots are given."""
        u, v = np.moveaxis(self.inner(y), -1, 0)
        if self.family == "cycles":
            return np.sqrt((u - shift) ** 2 + v**2 + (1e-3 * self.roots[0]) ** 2)
        return u - shift

    def root_at(self, y, shift=0.0):
        """The index of the root that each state lies on, or -1."""
        gaps = np.abs(self.place(y, shift)[..., None] - self.roots)
        return np.where(gaps.min(axis=-1) < 2e-5, gaps.argmin(axis=-1), -1)

    def fate(self, y):
        return 2 * np.searchsorted(self.roots[1::2], self.place(y))

    def members(self, generator):
        """A grid, with no start exactly on the focus in the middle."""
        sides = {name: np.linspace(*limits, 2 * generator.integers(20, 45)) for name, limits in self.box.items()}
        return ds.grid(sides), np.stack(np.meshgrid(*sides.values(), indexing="ij"), axis=-1)


def case(family, seed, closest=_THINNEST / 2):
    generator = np.random.default_rng([FAMILIES.index(family), seed])
    count = 2 * generator.integers(2, 5) - 1
    # A polynomial's rates fall with the product of its spacings, so it has fewer roots, and wider ones.
    count, least = (3, 0.02) if family == "polynomial" else (count, _THINNEST / 2)
    gaps = np.exp(generator.uniform(np.log(least), np.log(0.2), count - 1))
    if family == "pocket":
        gaps[::2] = np.maximum(gaps[::2], 5 * np.maximum(gaps[1::2], np.roll(gaps[1::2], 1)))
    gaps = np.maximum(gaps * min(1, 0.65 / gaps.sum()), closest)
    first = np.exp(generator.uniform(np.log(2e-3), np.log(0.3))) if family == "cycles" else generator.uniform(-0.65, 0)
    roots = first + np.append(0, np.cumsum(gaps))
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    angle = generator.uniform(0, 2 * np.pi)
    unit = 10 ** generator.uniform(-9, 9, 2) if generator.random() < 0.7 else np.ones(2)
    offset = unit * generator.choice([-1, 1], 2) * 10 ** generator.uniform(-1, 6, 2) * (generator.random(2) < 0.6)
    model = _MODELS[family].with_params(
        roots=np.pad(roots, (0, ROOTS - count)),
        used=np.arange(ROOTS) < count,
        widths=np.pad(widths, (0, ROOTS - count), constant_values=1),
        turn=[[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]],
        unit=unit,
        offset=offset,
        pace=10 ** generator.uniform(-3, 3),
    )
    box = {name: (middle - half, middle + half) for name, middle, half in zip("xy", offset, unit, strict=True)}
    return Case(family, model, box, roots)


class Verdict(NamedTuple):
    word: str
    why: str = ""


def judged(verb, case, seed):
    """A warning makes a missing answer "unsure", and never excuses a wrong one. Any foreign warning is wrong."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        wrong, missing = _JUDGES[verb](case, np.random.default_rng(seed))
    foreign = [str(warning.message) for warning in said if not issubclass(warning.category, ds.DynsimWarning)]
    if wrong or foreign or (missing and not said):
        return Verdict("wrong", wrong or missing or foreign[0])
    return Verdict("unsure", f"{missing}: {said[0].message}") if said else Verdict("right")


def _identified(case, attractors):
    """The root of each attractor, and what is wrong with them."""
    found = np.array([case.root_at(attractor.points[0]) for attractor in attractors], int)
    kind = "cycle" if case.family in ("cycles", "forced") else "equilibrium"
    period = 2 * np.pi / case.model.params["pace"]
    for root, attractor in zip(found, attractors, strict=True):
        if root < 0 or root % 2 or attractor.kind != kind or abs((attractor.period or period) / period - 1) > 1e-6:
            return found, f"a false attractor: {attractor!r}"
    return found, "an attractor comes twice" * (len(set(found)) < len(found))


def _is_clear(case, starts):
    """Which starts are further from an edge than rounding and the tolerance reach."""
    return np.abs(case.place(starts)[..., None] - case.roots[1::2]).min(axis=-1) > 1e-6


def _basins(case, generator):
    members, starts = case.members(generator)
    result = ds.basins(case.model, members)
    found, wrong = _identified(case, result.attractors)
    labels, is_clear = result.labels.values, _is_clear(case, starts)
    mistaken = (labels >= 0) & is_clear & (np.append(found, -1)[labels] != case.fate(starts))
    if mistaken.any() or (result.status == ds.Status.DIVERGED).any():
        wrong = wrong or f"{mistaken.sum()} of {labels.size} labels are wrong, or some diverge"
    return wrong, f"{(labels < 0).sum()} of {labels.size} undecided" * bool((labels < 0).any())


def _attractors(case, generator):
    members = ds.sample(case.box, n=2000, seed=int(generator.integers(1000)))
    starts = ds.simulate(case.model, members, [0.0]).state.values[:, 0]
    found, wrong = _identified(case, ds.attractors(case.model, members))
    missed = set(case.fate(starts[_is_clear(case, starts)]).tolist()) - set(found.tolist())
    return wrong, f"the roots {missed} are missed" * bool(missed)


def _scan(case, generator):
    """With given starts, whose fates are known. Some of them lie in every basin."""
    p = case.model.params
    places = np.append(generator.uniform(-1, 1, 24), case.roots[::2] + 0.7 * p["widths"][: len(case.roots) : 2])
    places = np.append(places, case.roots[::2] - 0.7 * p["widths"][: len(case.roots) : 2])
    across = generator.uniform(-1, 1, len(places)) * (case.family != "cycles")
    starts = p["offset"] + p["unit"] * (np.column_stack([places, across]) @ p["turn"].T)
    result = ds.scan(case.model, ds.points(dict(zip("xy", starts.T, strict=True))))
    is_ok = result.status.values == ds.Status.OK
    kind = "cycle" if case.family in ("cycles", "forced") else "equilibrium"
    is_right = (case.root_at(result.state.values) == case.fate(starts)) & (result.kind.values == kind)
    if kind == "cycle":
        is_right &= np.abs(result.period.values * p["pace"] / (2 * np.pi) - 1) < 1e-4
    mistaken = (is_ok & ~is_right & _is_clear(case, starts)) | (result.status.values == ds.Status.DIVERGED)
    return f"{mistaken.sum()} members are wrong" * bool(mistaken.any()), f"{(~is_ok).sum()} undecided" * (
        not is_ok.all()
    )


def _equilibria(case, generator):
    found = ds.equilibria(case.model, case.box)
    if case.family == "forced":
        return "a shaken state stands still" * bool(found), ""
    if case.family == "cycles":
        is_right = [np.abs(case.inner(point.state)).max() < 1e-6 and point.stable is False for point in found] == [True]
        return f"not the one focus: {found}" * (not is_right), ""
    roots = [int(case.root_at(point.state)) for point in found]
    for root, point in zip(roots, found, strict=True):
        if root < 0 or roots.count(root) > 1 or point.stable != (root % 2 == 0):
            return f"a false or misjudged equilibrium: {point!r}", ""
    return "", f"only the roots {roots} of {len(case.roots)}" * (len(roots) < len(case.roots))


def _bifurcation_diagram(case, generator):
    """The parameter only shifts everything, so each root is one branch from end to end, with no special point.

    An unstable orbit that joins nothing has no seed, and a basin that no start meets has none either.
    """
    diagram = ds.bifurcation_diagram(case.model, "shift", (0, 0.02), box=case.box)
    roots = []
    for branch in diagram.branches:
        shifts, states = branch.params["shift"], branch.points
        if case.family == "cycles" and branch.kind == "equilibrium":
            continue
        own = set(case.root_at(states, shifts).tolist())
        roots.append(own.pop())
        if own or roots[-1] < 0 or ((np.asarray(branch.unstable) > 0) != roots[-1] % 2).any():
            return f"a false branch: {branch!r}", ""
        if "closed" in branch.end_reason or diagram.special or roots.count(roots[-1]) > 1:
            return f"an invention or a repeat: {diagram!r}", ""
        if np.ptp(shifts) < 0.0199:
            return "", f"a branch ends early: {branch!r}"
    expected = range(len(case.roots)) if case.family not in ("cycles", "forced") else [len(case.roots) - 1]
    return "", f"only the roots {sorted(roots)} of {len(case.roots)}" * (not set(expected) <= set(roots))


def tally(seeds, families=FAMILIES, verbs=VERBS):
    """The verdicts other than "right", and the number of calls. Slow calls are made for every twentieth model."""
    faults, total = {}, 0
    for family in families:
        for seed in seeds:
            slow = {"bifurcation_diagram", "equilibria"} if family == "forced" else {"bifurcation_diagram"}
            for verb in (verb for verb in verbs if seed % 20 == 0 or verb not in slow):
                total += 1
                if (verdict := judged(verb, case(family, seed), seed)).word != "right":
                    faults[family, seed, verb] = verdict
    return faults, total


_JUDGES = dict(zip(VERBS, (_basins, _attractors, _scan, _equilibria, _bifurcation_diagram), strict=True))
