"""Whether an encoder is pretrained, how its tokens are pooled, and what its batches hold."""

import pytest
import torch
import transformers as hf
from torch import nn
from torch.nn.functional import one_hot, pad
from torch.testing import assert_close

from tests.lightning.test_huggingface import CONFIG, bert
from tests.lightning.test_trainer import X, Y, loader, trainer
from torchmix.heads import Adapter
from torchmix.lightning import DeepClustering

pytestmark = pytest.mark.filterwarnings("ignore")


def residual_block():
    """As torchvision starts one: no biases, wide normal weights, and a last scale of zero."""
    layers = nn.Conv2d(3, 8, 3, bias=False), nn.BatchNorm2d(8), nn.Flatten(), nn.Linear(8, 8)
    nn.init.kaiming_normal_(layers[0].weight)
    nn.init.zeros_(layers[1].weight)
    return nn.Sequential(*layers)


FRESH = {
    "perceptron": lambda: nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 8)),
    "half": lambda: nn.Linear(48, 800).bfloat16(),
    "residual": residual_block,
    "recurrent": lambda: nn.GRU(8, 8),
    "words": lambda: nn.EmbeddingBag(100, 8),
    "transformer": lambda: nn.TransformerEncoderLayer(8, 2),
    "bert": lambda: hf.BertModel(hf.BertConfig(vocab_size=40, initializer_range=0.5, **CONFIG)),
}


@pytest.mark.parametrize("name", FRESH)
def test_the_weights_tell_whether_an_encoder_is_pretrained(name):
    encoder = FRESH[name]()
    assert DeepClustering(8, encoder).lr == 1e-3
    assert DeepClustering(8, encoder, pretrained=True).lr == 1e-5
    for weight in encoder.parameters():
        weight.data.mul_(1.3).add_(0.01 * torch.randn_like(weight))
    assert DeepClustering(8, encoder).lr == 1e-5
    assert DeepClustering(8, encoder, pretrained=False).lr == 1e-3


def test_weights_that_cannot_be_judged_get_the_cautious_rate():
    unknown = nn.ParameterList([torch.randn(8, 8)])
    assert DeepClustering(8, unknown).lr == 1e-5 and DeepClustering(8, Adapter(8)).lr == 1e-3


def test_weights_loaded_before_training_count_and_our_own_training_does_not(tmp_path):
    late, own = (DeepClustering(8, nn.Linear(8, 8), max_clusters=8) for _ in range(2))
    late.encoder.load_state_dict({"weight": torch.eye(8), "bias": torch.rand(8)})
    for model in (late, own):
        run = trainer(1)
        run.fit(model, loader(X))
    run.save_checkpoint(tmp_path / "own")
    own.encoder.weight.data.mul_(3)
    trainer(1).fit(own, loader(X))
    loaded = DeepClustering.load_from_checkpoint(tmp_path / "own", encoder=own.encoder)
    resumed = DeepClustering(8, late.encoder, max_clusters=8)
    trainer(2).fit(resumed, loader(X), ckpt_path=tmp_path / "own")
    assert [model.lr for model in (late, own, loaded, resumed)] == [1e-5, 1e-3, 1e-3, 1e-3]


def gpt():
    return hf.GPT2Model(hf.GPT2Config(vocab_size=40, n_embd=32, n_layer=1, n_head=2))


POOLS = {"mean": lambda h: h.mean(1), "cls": lambda h: h[:, 0], "last": lambda h: h[:, -1]}


@pytest.mark.parametrize("pooling", ["auto", *POOLS])
@pytest.mark.parametrize(("make", "own"), [(bert, "mean"), (gpt, "last")])
def test_padding_on_either_side_moves_no_text(make, own, pooling):
    model = DeepClustering(32, make(), pooling=pooling).eval()
    texts = torch.randint(1, 40, (3, 5))
    expected = POOLS[own if pooling == "auto" else pooling](model.encoder(texts).last_hidden_state)
    ids = torch.stack(
        [pad(text, (left, 4 - left)) for text, left in zip(texts, (0, 1, 4), strict=True)]
    )
    found = model.embed({"input_ids": ids, "attention_mask": (ids > 0).long()})
    assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["SiglipVision", "CLIPVision", "Dinov2", "ViT"])
def test_a_models_own_embedding_is_taken_unless_it_is_a_dense_pooler(name):
    config = getattr(hf, f"{name}Config")(image_size=8, patch_size=4, **CONFIG)
    encoder = getattr(hf, f"{name}Model")(config).eval()
    output = encoder(images := torch.randn(3, 3, 8, 8))
    mean = output.last_hidden_state.mean(1)
    assert_close(DeepClustering(32, encoder).embed(images), mean if name == "ViT" else output[1])
    assert_close(DeepClustering(32, encoder, pooling="mean").embed(images), mean)


def test_plain_tokens_are_pooled_but_matrices_are_not():
    tokens = torch.randn(4, 3, 3)
    for pooling, pool in POOLS.items():
        assert_close(DeepClustering(3, nn.Identity(), pooling=pooling).embed(tokens), pool(tokens))
    assert torch.equal(DeepClustering(3, nn.Identity(), "spd").embed(tokens), tokens)


@pytest.mark.parametrize("include_prompt", [True, False])
def test_a_sentence_transformers_prompt_is_added_once(include_prompt, tmp_path):
    from sentence_transformers import SentenceTransformer

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "topic", ":", "red", "cat", "##s"]
    bert().save_pretrained(tmp_path)
    hf.BertTokenizer(vocab={word: k for k, word in enumerate(words)}).save_pretrained(tmp_path)
    prompts = {"prompts": {"cluster": "Topic: "}, "default_prompt_name": "cluster"}
    encoder = SentenceTransformer(str(tmp_path), local_files_only=True, **prompts)
    encoder.set_pooling_include_prompt(include_prompt)
    model, texts = DeepClustering(32, encoder).eval(), ["red cats", "a cat: red", "cat"]
    batches = [encoder.tokenizer(texts, padding=True, return_tensors="pt")]
    batches.append(encoder.preprocess(texts, prompt="Topic: "))
    batches.append(encoder.preprocess([f"Topic: {text}" for text in texts]))
    for batch in batches:
        found = model.embed(model._split(batch)[0][0])
        assert_close(found, encoder.encode(texts, convert_to_tensor=True), atol=1e-5, rtol=0)


HOT = one_hot(Y, 8).float()
BATCHES = {
    "one-hot": ([X, one_hot(Y).float()], 1),
    "one-hot as wide": ([X, HOT], 1),
    "integer one-hot": ([X, one_hot(Y)], 1),
    "smoothed": ([X, 0.9 * one_hot(Y) + 0.1 / 3], 1),
    "ids first": ([torch.arange(len(X)), X, Y], 1),
    "texts beside": ([X, ("a",) * len(X), Y[:, None]], 1),
    "dict": ({"x": X, "label": HOT}, 1),
    "views": ([X, X + 1, HOT], 2),
    "nested views": ([[X, X + 1], Y], 2),
}


@pytest.mark.parametrize("form", BATCHES)
def test_labels_are_never_taken_for_a_view(form):
    batch, count = BATCHES[form]
    views, labels = DeepClustering(8, nn.Linear(8, 8))._split(batch)
    assert len(views) == count and views[0] is X and torch.equal(labels, Y)


@pytest.mark.parametrize("batch", [[X, X + 1, X + 2], [X, X[:, :5] + 1], [HOT, X], [X, Y, Y]])
def test_a_batch_of_other_parts_is_refused(batch):
    with pytest.raises(ValueError, match="got a list of"):
        DeepClustering(8, nn.Linear(8, 8))._split(batch)
