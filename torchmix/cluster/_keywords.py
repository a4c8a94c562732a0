"""The words that tell each cluster's texts from the others', in any script."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer

_KEYWORDS = 10
_MOST_TEXTS = 200_000  # A budget for speed.
# Thai, Lao, Myanmar, Khmer, kana and Han put no spaces between their words.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u30fa\u30fc\u3400-\u9fff\U00020000-\U0003134f"
)


@functools.cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return those of a run of unspaced letters or a word, and of a letter with its marks."""
    # Python's word characters leave out marks, and so the vowels of most of India's scripts.
    marks = "".join(c for c in map(chr, range(0x10000)) if unicodedata.category(c)[0] == "M")
    word = rf"(?:[^\W_{_UNSPACED}][{marks}\u200c\u200d]*)+"
    return re.compile(rf"([{_UNSPACED}]+)|({word})"), re.compile(rf"[^{marks}][{marks}]*")


def _terms(text: str) -> list[str]:
    """Return a text's words; where those aren't spaced, each pair of letters."""
    (runs, letter), terms = _patterns(), []
    for unspaced, word in runs.findall(unicodedata.normalize("NFC", text).lower()):
        if letters := letter.findall(unspaced):
            terms += [a + b for a, b in zip(letters, letters[1:], strict=False)] or letters
        elif len(word) > 1 and not word.isdigit():
            terms.append(word)
    return terms


def read_texts(texts: Iterable[str | None], *sizes: int) -> list[str]:
    """Return a user's texts, of which there must be one of so many. A missing one is empty."""
    entries = texts.to_pylist() if hasattr(texts, "to_pylist") else texts
    entries = [entries] if isinstance(entries, str | bytes) else list(entries)
    if len(entries) not in sizes:
        raise ValueError(f"expected one text for each of the {sizes[0]} rows, got {len(entries)}")
    for row, text in enumerate(entries):
        missing = (
            text is None
            or type(text).__name__ == "NAType"
            or (isinstance(text, float) and text != text)
        )
        if not (missing or isinstance(text, str)):
            raise ValueError(f"expected texts to be strings, but row {row} is {repr(text)[:60]}")
    return [str(text) if isinstance(text, str) else "" for text in entries]


def keywords(texts: Sequence[str], labels: np.ndarray, count: int) -> list[dict[str, float]]:
    """Return each cluster's best terms and their scores, by class-based TF-IDF (Grootendorst 2022).

    A term counts once in a text, and only as far as it is commoner in the cluster than outside.
    That stands in for a list of stop words, which would suit one language only.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(labels >= 0))[:_MOST_TEXTS]
    documents = [_terms(texts[row]) for row in rows]
    if not any(documents):
        return [{} for _ in range(count)]
    vectorizer = CountVectorizer(analyzer=iter, binary=True)
    member = scipy.sparse.csr_array(
        (np.ones(len(rows)), (labels[rows], np.arange(len(rows)))), (count, len(rows))
    )
    counts = scipy.sparse.csr_array(member @ vectorizer.fit_transform(documents))
    terms, sizes, totals = vectorizer.get_feature_names_out(), member.sum(1), counts.sum(0)
    rarity, found = np.log1p(totals.sum() / (sizes > 0).sum() / totals), []
    for size, start, end in zip(sizes, counts.indptr, counts.indptr[1:], strict=False):
        own, held = counts.indices[start:end], counts.data[start:end]
        elsewhere = (totals[own] - held) / max(len(rows) - size, 1)
        scores = (held / max(size, 1) - 2 * elsewhere) * rarity[own]
        best = np.argsort(-scores, kind="stable")[:_KEYWORDS]
        found.append({str(terms[own[k]]): float(scores[k]) for k in best if scores[k] > 0})
    return found
