"""From Parquet shards to a report: alone, or with `torchrun --nproc-per-node 2` in front."""

import argparse
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch.distributed as dist
from helpers.texts import sklearn_sentences
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--shards", default="shards", help="a folder; if there is none, it is made")
parser.add_argument("--text-column", default="text")
parser.add_argument("--output", default="report.html")
options = parser.parse_args()


def write_example_shards(folder):
    texts = sklearn_sentences()[0][:: 5 if options.quick else 1]
    x = TruncatedSVD(64, random_state=0).fit_transform(TfidfVectorizer().fit_transform(texts))
    table = pa.table({"text": texts, "embedding": list(x.astype(np.float32))})
    folder.mkdir()
    for number, start in enumerate(range(0, len(texts), 500)):
        pq.write_table(table.slice(start, 500), folder / f"part-{number}.parquet")


distributed = "RANK" in os.environ
if distributed:
    dist.init_process_group("gloo")
leads = not distributed or dist.get_rank() == 0
if leads and not Path(options.shards).exists():
    write_example_shards(Path(options.shards))
if distributed:
    dist.barrier()

# Every rank names the same files, and reads only its share of their rows.
rows = torchmix.data.Files(options.shards)
model = torchmix.EmbeddingClustering(distributed=distributed, random_state=0).fit(rows)
if distributed:
    dist.destroy_process_group()

if leads:
    texts = pa.concat_tables(pq.read_table(p, columns=[options.text_column]) for p in rows.paths)[0]
    print(f"{model.n_clusters_} clusters in {len(rows):,} rows of {len(rows.paths)} shards")
    print(f"saved {torchmix.report(model, rows, options.output, texts)}")
