"""Many small problems at once: k-means, differentiable EM, and the Dirichlet-process chain."""
