"""Pseudo-arclength continuation of equilibria, periodic orbits and their bifurcations.

- The unknowns: `parameters`, `family` (a solution and its tangent), `charts` (scaled coordinates round a solution).
- The defining systems: `equilibrium_system`, and `cycle_system` with `sensitivity`; their eigenvalues in `spectrum`.
- The test functions: `one_parameter`, and `two_parameters` with `normal_forms`. Both implement `problem`.
- The loop is `follow`: `predictor` and its step length, `corrector`, location of zeros in `step`, adaptation of `mesh`.
- Where a branch begins: `starts` (what users pass), `first_point` (near a guess), `switching` (at a bifurcation).
- Where it ends: `half_branch`, which asks `junctions` whether it has met another, and `identity` whether it has closed.
- Whole branches: `whole_branch`, and `collection` for those of a diagram. `conversion` turns them into `results`.
- The verbs: `continuation` and `bifurcation_curve`.
"""
