"""Short names for clusters: their most telling words, grown into the phrases that they stand in."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from ._keywords import Corpus, Keywords, is_unspaced, normalised, spans

CANDIDATES = 30
# A name has up to so many phrases and characters, and no phrase under this share of the best score.
_PHRASES = 3
_LONGEST = 36
_WORTH_NAMING = 0.3
# A phrase grows by a word that stands beside it in this share of its texts, to so many words, or
# to so many pairs of letters where words aren't spaced.
_USUALLY = 0.5
_ALWAYS = 0.9
_PHRASE_WORDS = 4
_PHRASE_PAIRS = 6
_PUNCTUATION = set(',.;:!?()[]{}<>`"|=\n，。')
_HAN_PARTICLES = set("的了吗呢吧啊我你")
_PARTICLE_WORTH = 0.2
# Budgets for speed: phrases are looked for in so many texts of a cluster, and so far into each.
_TEXTS = 30
_CHARACTERS = 400

_Text = tuple[str, list[tuple[int, int]], list[str]]  # A text, its words' spans, and its words.


def _grown(
    term: str, texts: list[_Text], telling: set[str], used: set[str]
) -> tuple[str, list[str]]:
    """Return the phrase in which a term usually stands, and its words, with ``telling`` ends."""
    places = [(text, text[2].index(term)) for text in texts if term in text[2]]
    most = _PHRASE_PAIRS if is_unspaced(term) else _PHRASE_WORDS
    best = term, [term]
    best_count = 0
    for before, after in ((b, a) for b in range(most) for a in range(most - b)):
        found = Counter(
            (text[at[k - before][0] : at[k + after][1]], *words[k - before : k + after + 1])
            for (text, at, words), k in places
            if before <= k < len(words) - after
        )
        for (phrase, *words), count in found.most_common(1):
            usual = count >= max(_USUALLY * len(places), 2)
            plain = not (_PUNCTUATION.intersection(phrase) or used.intersection(words))
            plain &= len(phrase) <= _LONGEST
            # What hardly ever stands without its neighbour is a piece of a word or of a compound.
            piece = len(words) == 2 and count >= _ALWAYS * len(places)
            ends = {words[0], words[-1]}
            ends_well = ends <= telling or (piece and not any(map(_is_particle, ends)))
            if usual and plain and ends_well and (len(words), count) > (len(best[1]), best_count):
                best = " ".join(phrase.split()), words
                best_count = count
    return best


def _is_particle(term: str) -> bool:
    return term.split("'")[0] in ENGLISH_STOP_WORDS or bool(_HAN_PARTICLES.intersection(term))


def _repeats(term: str, used: set[str]) -> bool:
    """Tell whether a term has a stem, as "cards" has of "card", or a letter, that is ``used``."""
    if is_unspaced(term):
        return any(set(term) & set(word) for word in used)
    return any(term == word or (len(word) > 3 and term[:4] == word[:4]) for word in used)


def _phrases(words: Keywords, texts: Iterable[str]) -> Iterator[tuple[str, float]]:
    """Yield phrases that share no word, with their scores as a share of the best."""
    # A word that another cluster has as often tells little, and so does a particle.
    scores = words.scores * (1 - np.minimum(words.rival / words.share, 1.5) / 2)
    particle = np.array([*map(_is_particle, words.terms)])
    scores = scores * np.where(particle, _PARTICLE_WORTH, 1)
    scores = scores / scores.max()
    telling = {*np.array(words.terms)[(scores > 0.1) & ~particle].tolist()}
    read = []
    for text in texts:
        text = normalised(text[:_CHARACTERS])
        at = [*spans(text)]
        read.append((text, at, [text[start:stop] for start, stop in at]))
    used: set[str] = set()
    for index in np.argsort(-scores, kind="stable"):
        if not _repeats(term := words.terms[index], used):
            phrase, parts = _grown(term, read, {term, *telling}, used)
            used.update(parts)
            yield phrase, scores[index]


def names_from(
    corpus: Corpus,
    labels: np.ndarray,
    keywords: list[Keywords],
    wanted: list[int],
    taken: Iterable[str],
) -> dict[int, str]:
    """Return names for those ``wanted`` clusters that have keywords, unlike those ``taken``."""
    rows = corpus.rows[np.argsort(labels[corpus.rows], kind="stable")]
    starts = np.searchsorted(labels[rows], np.arange(len(keywords) + 1))
    seen = {frozenset(name.casefold().split(", ")) for name in taken}
    names = {}
    for cluster in (cluster for cluster in wanted if keywords[cluster].terms):
        own = rows[starts[cluster] : starts[cluster + 1]][:_TEXTS]
        parts: list[str] = []
        for phrase, score in _phrases(keywords[cluster], (corpus.texts[row] for row in own)):
            full = len(parts) >= _PHRASES or len(", ".join([*parts, phrase])) > _LONGEST
            if parts and (full or score < _WORTH_NAMING) and frozenset(parts) not in seen:
                break
            parts.append(phrase)
            if len(parts) > _PHRASES:
                break
        seen.add(frozenset(parts))
        names[cluster] = ", ".join(parts)
    return names
