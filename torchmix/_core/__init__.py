"""What knows nothing of mixtures: tensor helpers, draws, precision, checks and type aliases."""
