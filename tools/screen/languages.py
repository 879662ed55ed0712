"""Writes languages.bin: the spelling and words of 64 languages in Latin letters.

Usage: languages.py OUT

The file has two parts. For each run of three letters, a byte for each language says how unlikely
the last letter is, in sixteenths of a nat. Then come Bloom filters of the languages' words, side by
side: a row is 64 bits, little-endian, one for each language.
"""

import re
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from folding import fold, hash_text, push
from packages import declaration, lingua_text

# Those that Lingua has, and widely spoken ones for which a single short document must do.
LANGUAGES = """afrikaans albanian azerbaijani basque bokmal bosnian catalan croatian czech danish
dutch english esperanto estonian finnish french ganda german hungarian icelandic indonesian irish
italian latin latvian lithuanian malay maori nynorsk polish portuguese romanian shona slovak slovene
somali sotho spanish swahili swedish tagalog tsonga tswana turkish vietnamese welsh xhosa yoruba
zulu"""
DECLARATIONS = """hau_NG ibo uzn_latn jav sun ceb mlt hat_kreyol glg kin plt wol kmr lin"""
# So many of each language's sentences are left for training and testing the classifier.
SET_ASIDE = 30
# The edge of a word, and a to z.
LETTERS = 27
ROWS, PROBES = 1 << 17, 4


def words(texts: Iterable[str]) -> list[str]:
    return re.findall("[a-z]+", fold(" ".join(texts)))


def costs(sample: list[str]) -> NDArray[np.uint8]:
    """Each order of counts is smoothed with the one below."""
    counts = np.zeros((LETTERS,) * 3)
    for word in sample:
        letters = [0, 0, *(ord(c) & 31 for c in word), 0]
        for run in zip(letters, letters[1:], letters[2:], strict=False):
            counts[run] += 1
    chance = np.full(LETTERS, 1 / LETTERS)
    for seen in (counts.sum((0, 1)), counts.sum(0), counts):
        doubt = 1 + 2 * (seen > 0).sum(-1, keepdims=True)
        chance = (seen + doubt * chance) / (seen.sum(-1, keepdims=True) + doubt)
    rounded: NDArray[np.uint8] = np.rint(-np.log(chance) * 16).clip(0, 160).astype(np.uint8)
    return rounded


def main(out: str) -> None:
    texts = {language: lingua_text(language)[SET_ASIDE:] for language in LANGUAGES.split()}
    texts |= {code: declaration(code) for code in DECLARATIONS.split()}
    # Model-written everyday words, where the published text is all formal or there is none.
    for line in Path(__file__).with_name("samples.txt").read_text("utf-8").splitlines():
        language, _, text = line.partition(": ")
        texts.setdefault(language, []).append(text)
    samples = [words(text) for text in texts.values()]
    rows = [0] * ROWS
    for bit, sample in enumerate(samples):
        for word in map(hash_text, set(sample)):
            for probe in range(PROBES):
                rows[push(word, probe) % ROWS] |= 1 << bit
    spelling = np.stack([costs(sample) for sample in samples], -1)
    Path(out).write_bytes(spelling.tobytes() + np.array(rows, "<u8").tobytes())


if __name__ == "__main__":
    main(sys.argv[1])
