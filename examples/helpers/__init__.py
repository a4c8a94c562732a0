"""Data, encoders and a training loop that the examples share."""
