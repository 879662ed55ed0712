"""Writes vectors.bin: what a multilingual encoder makes of each word or part of a word, alone.

Usage: vectors.py OUT

The file is a row for each entry: the high half of its hash, little-endian, and then its
coordinates, four bits each. An entry that continues a word is hashed with "-" in front.
"""

import json
import re
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from safetensors.numpy import load_file
from tokenizers import Tokenizer
from wordfreq import top_n_list

from folding import fold, hash_text

Floats = NDArray[np.float32]

ENCODER = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
LAYERS, HEADS = 12, 12
DIMENSIONS = 96
# The encoder's likeliest tokens, and the commonest whole words of these languages.
TOKENS = 48_000
WORDS = {"en": 22_000, "de": 12_000, "zh": 9_000, "ja": 5_000} | dict.fromkeys(
    ["es", "fr", "pt", "it", "ru"], 4_000
)
UNSPACED = re.compile("[\u0e00-\u0eff\u1780-\u17ff\u3040-\u9fff]")


def encode(weights: dict[str, Floats], ids: list[list[int]]) -> Floats:
    """Runs the encoder on sequences of one length, and averages over each."""

    def dense(x: Floats, name: str) -> Floats:
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(x: Floats, name: str) -> Floats:
        x -= x.mean(-1, keepdims=True)
        x /= np.sqrt((x * x).mean(-1, keepdims=True) + 1e-12)
        x *= weights[f"{name}.LayerNorm.weight"]
        x += weights[f"{name}.LayerNorm.bias"]
        return x

    count, length = len(ids), len(ids[0])
    x = weights["embeddings.word_embeddings.weight"][np.array(ids)]
    x += weights["embeddings.position_embeddings.weight"][:length]
    x += weights["embeddings.token_type_embeddings.weight"][0]
    x = norm(x.reshape(count * length, -1), "embeddings")
    for layer in (f"encoder.layer.{n}" for n in range(LAYERS)):
        q, k, v = (
            dense(x, f"{layer}.attention.self.{part}")
            .reshape(count, length, HEADS, -1)
            .swapaxes(1, 2)
            for part in ("query", "key", "value")
        )
        scores = q @ k.swapaxes(2, 3) / q.shape[-1] ** 0.5
        scores = np.exp(scores - scores.max(-1, keepdims=True))
        mixed = (scores / scores.sum(-1, keepdims=True) @ v).swapaxes(1, 2).reshape(x.shape)
        x = norm(x + dense(mixed, f"{layer}.attention.output.dense"), f"{layer}.attention.output")
        h = dense(x, f"{layer}.intermediate.dense")
        h *= 0.5 + 0.5 * np.tanh(h * (0.7978846 + 0.0356774 * h * h))
        x = norm(x + dense(h, f"{layer}.output.dense"), f"{layer}.output")
    pooled: Floats = x.reshape(count, length, -1).mean(1)
    return pooled


def entries(path: str) -> dict[str, list[int]]:
    """The encoder's tokens for each entry. Of spellings that fold alike, the commonest wins."""
    tokenizer, chosen = Tokenizer.from_file(path), {}
    for language, count in WORDS.items():
        for word in top_n_list(language, count):
            if fold(word).isalpha() and fold(word) not in chosen:
                chosen[fold(word)] = tokenizer.encode(word).ids
    vocabulary = json.loads(Path(path).read_text())["model"]["vocab"]
    likeliest = sorted(enumerate(vocabulary), key=lambda token: -token[1][1])
    first, last = tokenizer.encode("").ids
    tokens: dict[str, list[int]] = {}
    for index, (token, _) in likeliest:
        text = fold(token.removeprefix("▁"))
        if text.isalpha() and len(tokens) < TOKENS:
            starts = token.startswith("▁") or UNSPACED.match(text)
            tokens.setdefault(text if starts else f"-{text}", [first, index, last])
    return tokens | chosen


def main(out: str) -> None:
    weights = load_file(hf_hub_download(ENCODER, "model.safetensors"))
    by_length = defaultdict(list)
    for text, ids in entries(hf_hub_download(ENCODER, "tokenizer.json")).items():
        by_length[len(ids)].append((text, ids))
    texts, batches = [], []
    for group in by_length.values():
        for batch in (group[start : start + 128] for start in range(0, len(group), 128)):
            texts += [text for text, _ in batch]
            batches.append(encode(weights, [ids for _, ids in batch]))
    vectors = np.concatenate(batches)
    vectors -= vectors.mean(0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(vectors.T @ vectors)
    # Whitened, so that every coordinate makes full use of its four bits.
    vectors = vectors @ (axes / np.sqrt(variances.clip(1e-6)))[:, : -DIMENSIONS - 1 : -1]
    vectors /= np.sqrt((vectors * vectors).mean(1, keepdims=True))
    levels = np.rint(vectors * 3 + 7.5).clip(0, 15).astype(np.uint8)
    half = DIMENSIONS // 2
    packed = levels[:, :half] | levels[:, half:] << 4
    rows = {hash_text(text) >> 32: row for text, row in zip(texts, packed, strict=True)}
    Path(out).write_bytes(
        b"".join(key.to_bytes(4, "little") + rows[key].tobytes() for key in sorted(rows))
    )


if __name__ == "__main__":
    main(sys.argv[1])
