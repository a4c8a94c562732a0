"""The Dirichlet-process sampler: its chain, its warm-up and its exact moves."""
