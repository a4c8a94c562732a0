"""Cluster scikit-learn's handwritten digits, and then its manual, without being told K."""

import argparse
import time
from pathlib import Path

from helpers.texts import sklearn_sentences
from sklearn.datasets import load_digits
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_mutual_info_score

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a quarter of the rows")
parser.add_argument("--output", default="clusters.png")
options = parser.parse_args()

x, y = (part[:: 4 if options.quick else 1] for part in load_digits(return_X_y=True))
start = time.perf_counter()
model = torchmix.EmbeddingClustering(random_state=0).fit(x)
seconds = time.perf_counter() - start
score = adjusted_mutual_info_score(y, model.labels_)
print(f"K = {model.n_clusters_}, AMI = {score:.3f}, time = {seconds:.1f} s")
for count in model.levels_:
    print(f"  cut({count}): AMI = {adjusted_mutual_info_score(y, model.cut(count)):.3f}")

ax = torchmix.plot.embeddings(x, model.labels_)
ax.set_title(
    f"{model.n_clusters_} clusters in {len(x):,} digits, each shown by its most typical image"
)
for name in list(ax.texts):
    image = x[model.exemplars_[int(name.get_text())][0]].reshape(8, 8)
    left, bottom = name.get_position()
    width = 0.05 * (ax.get_xlim()[1] - ax.get_xlim()[0])
    inset = ax.inset_axes(
        (left + 0.1 * width, bottom + 0.1 * width, width, width), transform=ax.transData
    )
    inset.imshow(image, cmap="gray_r")
    inset.set(xticks=[], yticks=[])
    name.remove()
ax.figure.savefig(options.output, dpi=100, bbox_inches="tight")
print(f"saved {options.output}")

# Texts get names, and a report. Word counts stand in for an encoder, so nothing is downloaded.
texts, modules = (column[:: 4 if options.quick else 1] for column in sklearn_sentences())
counts = TfidfVectorizer(stop_words="english").fit_transform(texts)
x = TruncatedSVD(64, random_state=0).fit_transform(counts)
model = torchmix.EmbeddingClustering(random_state=0).fit(x).name_clusters(texts)
print(f"{model.n_clusters_} topics in {len(texts):,} sentences from scikit-learn's manual:")
for name in list(model.cluster_names_.values())[:5]:
    print(" ", name)
page = Path(options.output).with_suffix(".html")
columns = {"module": modules, "words": [len(text.split()) for text in texts]}
torchmix.report(model, x, page, texts, columns, title="Sentences from scikit-learn's manual")
print(f"saved {page}")
