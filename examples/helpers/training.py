"""The plain training loop that the prediction examples share."""

import torch


def train(network, x, y, epochs):
    """Maximise the likelihood of ``y`` under the distribution that ``network`` gives for ``x``."""
    optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(x)).split(128):
            optimizer.zero_grad()
            loss = -network(x[batch]).log_prob(y[batch]).mean()
            loss.backward()
            optimizer.step()
