"""The code in the README and docs, and the examples, run as a user would run them."""

import os
import re
import runpy
import socket
import string
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest
import transformers as hf

from tests.guards import RECENT_TORCH

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [
    path for path in sorted((ROOT / "examples").glob("*.py")) if "--quick" in path.read_text()
]
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def tiny_encoder(monkeypatch):
    """Stand in for the hub, with a random model that reads texts letter by letter."""
    letters = [prefix + letter for prefix in ("", "##") for letter in string.ascii_lowercase]
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters]
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 1}
    model = hf.BertModel(hf.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes))
    tokenizer = hf.BertTokenizer(vocab={word: k for k, word in enumerate(words)})
    monkeypatch.setattr(hf.AutoModel, "from_pretrained", lambda name: model.eval())
    monkeypatch.setattr(hf.AutoTokenizer, "from_pretrained", lambda name: tokenizer)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
@pytest.mark.long_except("README.md", "docs/reference/.*")
def test_pages_run_and_their_links_hold(page, tmp_path, monkeypatch, tiny_encoder):
    monkeypatch.chdir(tmp_path)
    run_page(page, page.read_text().replace("n_samples=1000", "n_samples=20"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["topics", "head", "posterior"])
def test_tutorials_run_in_full_and_with_the_real_encoder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("error", "the chains disagree|training is destroying")
    page = ROOT / f"docs/tutorials/{name}.md"
    run_page(page, page.read_text())


def run_page(page, text):
    names = {"__name__": "manual"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if "torch.export" not in block or RECENT_TORCH:
            exec(compile(block, page.name, "exec"), names)
    for target in re.findall(r"\]\(([\w./-]+\.(?:md|png))", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.long_except("demo")
def test_examples_run(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, "--quick"])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)
    for name in re.findall(r"saved (\S+)", printed):
        assert (tmp_path / name).stat().st_size > 10_000


@pytest.mark.long
def test_the_shards_example_runs_under_torchrun(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    script = [f"--master-port={port}", ROOT / "examples/shards_to_report.py", "--quick"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-m", *launcher, *script],
        cwd=tmp_path,
        env=environment,
        check=True,
        timeout=200,
    )
    assert (tmp_path / "report.html").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tune_text_encoder", "cluster_photographs", "segment_images"])
def test_examples_run_with_real_encoders(name, tmp_path):
    """These download their models."""
    command = [sys.executable, ROOT / f"examples/{name}.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert 2 <= int(re.search(r"(?:^|\[)(\d+)", printed)[1]) <= 200
