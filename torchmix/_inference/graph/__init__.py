"""Clusters of embeddings from their neighbour graph, and the mixture that describes them."""
