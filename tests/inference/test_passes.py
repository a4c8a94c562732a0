import pytest
import torch

from torchmix._inference.passes import draw_labels


@pytest.mark.parametrize("count", [3, 80, 131])
def test_labels_are_drawn_by_their_probabilities(count):
    logits = torch.randn(count).index_fill(0, torch.tensor([1]), -torch.inf)
    shares = draw_labels(logits.repeat(50_000, 1), None).bincount(minlength=count) / 50_000
    expected = logits.softmax(0)
    assert ((shares - expected).abs() <= 4.5 * (expected / 50_000).sqrt()).all()
