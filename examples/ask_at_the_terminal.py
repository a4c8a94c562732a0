"""Find topics in sentences, and steer them by answering the model's questions."""

import argparse
import textwrap
from pathlib import Path

from helpers.texts import sklearn_sentences
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer

import torchmix

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="simulate five answers, on fewer texts")
parser.add_argument("--output", default="topics.pt")
options = parser.parse_args()

texts, modules = (column[:: 2 if options.quick else 1] for column in sklearn_sentences())
x = TruncatedSVD(64, random_state=0).fit_transform(TfidfVectorizer().fit_transform(texts))
model = torchmix.EmbeddingClustering(random_state=0).fit(x)


def reply(first, second, answered):
    if options.quick:
        return "q" if answered == 5 else "y" if modules[first] == modules[second] else "n"
    try:
        return input("The same topic? [y]es, [n]o, [s]kip, [u]ndo, [q]uit: ").strip().lower()[:1]
    except EOFError:
        return "q"


answered = 0
skipped = set()
while True:
    pairs = [tuple(pair) for pair in model.questions(len(skipped) + 1).tolist()]
    if not (pairs := [pair for pair in pairs if pair not in skipped]):
        break
    print(f"\n{len(set(model.labels_))} topics after {answered} answers")
    for row in pairs[0]:
        print(textwrap.fill(texts[row], 96, initial_indent="  - ", subsequent_indent="    "))
    match reply(*pairs[0], answered):
        case "y" | "n" as letter:
            model.answer(pairs[:1], [letter == "y"])
            answered += 1
        case "s":
            skipped.add(pairs[0])
        case "u" if answered:
            model.undo()
            answered -= 1
        case "q":
            break

table = model.summary(texts)
for size, words in sorted(zip(table["size"], table["keywords"], strict=True), reverse=True)[:10]:
    print(f"{size:5.0f} texts:", *words[:6])
torchmix.save(model, Path(options.output))
print(f"saved {options.output}")
