"""The variational equations: how small perturbations are carried along a trajectory."""
