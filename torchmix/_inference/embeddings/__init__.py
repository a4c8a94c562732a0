"""What the estimator of embeddings adds to the graph: a sample, streams, and typicality."""
