"""The label draw, in torch and in Triton. With no GPU the kernel runs under its interpreter."""

import importlib.util
import math
import re
import subprocess
import sys

import pytest
import torch
from scipy.stats import chi2
from torch.utils._python_dispatch import TorchDispatchMode

import torchmix
from tests.estimators import same_clusters, topics
from torchmix._core import groups, labelling
from torchmix.functional import draw_labels

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
both_kernels = pytest.mark.parametrize(
    "kernel", ["torch", pytest.param("triton", marks=needs_triton)]
)


def problem(size, dim, count, device):
    return [torch.randn(*shape).to(device) for shape in ([size, dim], [count, dim], [count])]


@both_kernels
@pytest.mark.parametrize("count", [1, 3, 64, 131])
def test_labels_follow_each_rows_own_law(kernel, count, device):
    """Pearson's test, with a false alarm in 10,000. Two kinds of row take turns."""
    x, means, bias = problem(2, 5, count, device)
    means = means / 4
    bias[1 : count // 2 + 1] = -math.inf  # With 131 clusters that bars a whole tile.
    bias = bias.roll(-1)
    labels = draw_labels(x.repeat(4000, 1), means, bias, kernel=kernel).view(-1, 2)
    for row, own in zip(x, labels.mT, strict=True):
        expected = 4000 * (means.double() @ row.double() + bias).softmax(0)
        seen = own.bincount(minlength=count)
        assert not seen[expected == 0].any()
        pearson = ((seen - expected).square() / expected)[expected > 0]
        assert pearson.sum() < chi2.isf(1e-4, len(pearson))


@both_kernels
@pytest.mark.parametrize("shape", [(0, 3, 2), (1, 1, 1), (130, 33, 65), (300, 70, 200)])
def test_the_best_two_are_those_of_the_whole_product(kernel, shape, device):
    x, means, bias = problem(*shape, device)
    means[-1] = means[0]  # A tie, across tiles, goes to the first.
    bias[-1] = bias[0]
    x = x.mT.contiguous().mT
    scores = torch.nn.functional.pad(x.double() @ means.double().mT + bias, (0, 1), value=-math.inf)
    labels, *found = labelling.best_two_linear(x, means, bias, kernel)
    assert torch.allclose(torch.stack(found, 1).double(), scores.topk(2).values, atol=1e-4)
    assert torch.equal(labels, scores.argmax(1).masked_fill(scores.argmax(1) == shape[2] - 1, 0))
    assert torch.equal(draw_labels(x, means, bias, kernel=kernel, argmax=True), labels)


@both_kernels
def test_a_generator_decides_the_draw(kernel, device):
    inputs = problem(200, 4, 70, device)
    first, again, other = (
        draw_labels(*inputs, torch.Generator(device).manual_seed(seed), kernel)
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and (first != other).float().mean() > 0.5


@needs_triton
def test_estimators_find_their_clusters_through_the_kernel(monkeypatch, device):
    monkeypatch.setattr(labelling, "is_fused", lambda *_: True)
    x, y = topics([40] * 3, 20, 0.9)
    for model in (torchmix.DPMixture(n_samples=3), torchmix.SphericalKMeans(3)):
        assert same_clusters(model.set_params(random_state=0).fit_predict(x.to(device)), y)


BUILD = """
import subprocess, sys, triton
from triton.backends.compiler import GPUTarget
from torchmix._core.triton_labels import TILE, WARPS, label_rows

for draw in (False, True):
    constants = {"DIM": 384, "DRAW": draw, **TILE}
    types = dict.fromkeys(label_rows.arg_names, "*fp32") | dict.fromkeys(constants, "constexpr")
    types |= {"labels": "*i64", "size": "i32", "count": "i32"}
    aligned = {(place,): [["tt.divisibility", 16]] for place in range(7)}
    source = triton.compiler.ASTSource(label_rows, types, constants, aligned)
    built = triton.compile(source, GPUTarget("cuda", 90, 32), {"num_warps": WARPS})
    with open(sys.argv[1], "wb") as file:
        file.write(built.asm["cubin"])
    subprocess.run([triton.knobs.nvidia.cuobjdump.path, "-res-usage", sys.argv[1]], check=True)
"""


@needs_triton
@pytest.mark.long
def test_the_kernel_builds_for_an_h100_with_no_spills(tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    command = [sys.executable, "-c", BUILD, tmp_path / "cubin"]
    usage = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert re.findall(r"STACK:(\d+)", usage) == ["0", "0"], usage


def test_a_draw_passes_over_its_scores_at_most_seven_times():
    passes = []

    class Passes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            touched = [] if func.is_view else [*args, result]
            passes.extend(v for v in touched if torch.is_tensor(v) and v.shape == (100, 50))
            return result

    inputs = problem(100, 8, 50, "cpu")
    with Passes():
        draw_labels(*inputs)
    assert 0 < len(passes) <= 7


def test_large_products_keep_float32s_digits():
    x, means, bias = problem(2000, 300, 70, "cpu")
    exact = x.double() @ means.double().mT + bias
    with torch.no_grad():
        for rows in (x, x.mT.contiguous().mT, x.repeat(1, 2)[:, :300]):
            assert (groups.similarities(rows, means, bias) - exact).abs().max() < 1e-4


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_numbers_that_are_not_finite_are_refused(place, value):
    inputs = problem(4, 3, 2, "cpu")
    inputs[place][0] = value
    with pytest.raises(ValueError, match=["x", "means", "bias"][place] + " must be finite"):
        draw_labels(*inputs)


def test_other_bad_arguments_are_refused():
    x, means, bias = problem(4, 3, 2, "cpu")
    with pytest.raises(ValueError, match="bias must be finite"):
        draw_labels(x, means, bias - math.inf)
    with pytest.raises(ValueError, match=r"got \[4, 3\], \[3, 2\], \[2\]"):
        draw_labels(x, means.mT, bias)
    with pytest.raises(ValueError, match="kernel"):
        draw_labels(x, means, bias, kernel="cuda")
    with pytest.raises(TypeError, match="float64"):
        draw_labels(x.double(), means, bias, kernel="triton")
