"""Training the network that judges the joins of EmbeddingClustering's tree."""
