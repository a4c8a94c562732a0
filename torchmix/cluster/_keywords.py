"""The words that tell each cluster's texts from the others', in any script."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer

from ..data import is_missing

KEYWORDS = 10
_MOST_TEXTS = 200_000  # A budget for speed.
_LONGEST_WORD = 40  # Anything longer is a sequence or a code.
# Thai, Lao, Myanmar, Khmer, kana and Han put no spaces between their words.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u30fa\u30fc\u3400-\u9fff\U00020000-\U0003134f"
)
# Between two letters these are part of a word: apostrophes, hyphens, Catalan's dot, Hebrew's marks.
_JOINERS = "'_\\-\u00ad\u00b7\u05be\u05f3\u05f4\u2010\u2011"


class _Patterns(NamedTuple):
    runs: re.Pattern[str]  # unspaced letters, or a word
    letter: re.Pattern[str]  # with its marks
    stacked: re.Pattern[str]  # more marks than any script puts on a letter


@functools.cache
def _patterns() -> _Patterns:
    # Python's word characters leave out marks, and so the vowels of most of India's scripts.
    codes = [code for code in range(0x20000) if unicodedata.category(chr(code))[0] == "M"]
    spans = [[*run] for _, run in itertools.groupby(enumerate(codes), lambda at: at[1] - at[0])]
    marks = "".join(f"{chr(span[0][1])}-{chr(span[-1][1])}" for span in spans)
    letter = rf"[^\W_{_UNSPACED}]"
    piece = rf"{letter}+(?:(?![\x00-\x7f])[{marks}\u200c\u200d]+{letter}*)*"
    return _Patterns(
        re.compile(rf"([{_UNSPACED}]+)|({piece}(?:[{_JOINERS}]{piece})*)"),
        re.compile(rf"[^{marks}][{marks}]*"),
        re.compile(rf"([{marks}]{{8}})[{marks}]+"),
    )


def normalised(text: str) -> str:
    """Return a text in lower case and one spelling. Stacked marks would make that quadratic."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _patterns().stacked.sub(r"\1", text))
    return text.lower().replace("\u2019", "'")


def spans(text: str) -> Iterator[tuple[int, int]]:
    """Yield where a normalised text's words are; where those aren't spaced, each two letters."""
    patterns = _patterns()
    for run in patterns.runs.finditer(text):
        if run[2]:
            yield run.span()
            continue
        letters = [letter.span() for letter in patterns.letter.finditer(text, *run.span())]
        yield from [(a[0], b[1]) for a, b in itertools.pairwise(letters)] or letters


def is_unspaced(term: str) -> bool:
    run = _patterns().runs.match(term)
    return bool(run and run[1])


def _terms_of_run(run: str) -> list[str]:
    terms = (run[start:stop] for start, stop in spans(run) if stop - start <= _LONGEST_WORD)
    return [term for term in terms if not term.isdigit() and (len(term) > 1 or term > "\u2fff")]


def read_texts(texts: Iterable[str | None], *sizes: int) -> list[str]:
    """Return a user's texts, of which there must be one of so many. A missing one is empty."""
    if isinstance(texts, Mapping | Set) or hasattr(texts, "columns"):
        raise ValueError(
            f"expected texts to be a list or a column, in the rows' order, got a "
            f"{type(texts).__name__}"
        )
    entries = texts.to_pylist() if hasattr(texts, "to_pylist") else texts
    entries = [entries] if isinstance(entries, str | bytes) else list(entries)
    if len(entries) not in sizes:
        raise ValueError(f"expected one text for each of the {sizes[0]} rows, got {len(entries)}")
    for row, text in enumerate(entries):
        if not (isinstance(text, str) or is_missing(text)):
            raise ValueError(f"expected texts to be strings, but row {row} is {repr(text)[:60]}")
    return [str(text) if isinstance(text, str) else "" for text in entries]


class Keywords(NamedTuple):
    """A cluster's ``terms``, the best first, with their ``scores``.

    So large a ``share`` of its texts have each, and a ``rival`` share of some other cluster's.
    """

    terms: list[str]
    scores: np.ndarray
    share: np.ndarray
    rival: np.ndarray


class Corpus:
    """Texts with their terms counted once, to describe any number of clusterings."""

    def __init__(self, texts: Sequence[str], used: np.ndarray) -> None:
        self.texts = texts
        self.rows = np.random.default_rng(0).permutation(np.flatnonzero(used))[:_MOST_TEXTS]
        # Most runs between spaces repeat, so each is read once.
        read = functools.cache(_terms_of_run)
        runs = (normalised(texts[row]).split() for row in self.rows)
        documents = [[*itertools.chain.from_iterable(map(read, some))] for some in runs]
        vectorizer = CountVectorizer(analyzer=iter, binary=True)
        # A term in a text of its own spares an empty vocabulary its error.
        self._matrix = vectorizer.fit_transform([*documents, [""]])[:-1]
        self._terms = vectorizer.get_feature_names_out()

    def keywords(self, labels: np.ndarray, count: int, most: int = KEYWORDS) -> list[Keywords]:
        """Return each cluster's best terms, by class-based TF-IDF (Grootendorst 2022).

        A term counts once in a text, and only as far as it is commoner in the cluster than outside.
        That stands in for a list of stop words, which would suit one language only.
        """
        size = len(self.rows)
        member = scipy.sparse.csr_array(
            (np.ones(size), (labels[self.rows], np.arange(size))), (count, size)
        )
        counts = scipy.sparse.csr_array(member @ self._matrix)
        counts.sort_indices()
        sizes = member.sum(1)
        totals = counts.sum(0)
        rarity = np.log1p(totals.sum() / max((sizes > 0).sum(), 1) / totals.clip(1))
        term = counts.indices
        rows = np.repeat(sizes, np.diff(counts.indptr))
        share = counts.data / rows
        elsewhere = (totals[term] - counts.data) / (size - rows).clip(1)
        scores = (share - 2 * elsewhere) * rarity[term]
        rival = _highest_of_the_others(counts.data / (rows + 2), term, len(totals))
        found = []
        for start, stop in itertools.pairwise(counts.indptr):
            best = start + np.argsort(-scores[start:stop], kind="stable")[:most]
            best = best[scores[best] > 0]
            terms = [str(word) for word in self._terms[term[best]]]
            found.append(Keywords(terms, scores[best], share[best], rival[best]))
        return found


def _highest_of_the_others(values: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    first, second = np.zeros((2, count))
    np.maximum.at(first, group, values)
    highest = values == first[group]
    leads = highest & (np.bincount(group, highest, count) == 1)[group]
    np.maximum.at(second, group[~leads], values[~leads])
    return np.where(leads, second[group], first[group])
