"""Many small problems at once: differentiable EM, and the Dirichlet-process chain."""
