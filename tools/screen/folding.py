"""The screen's folding and hashing, as far as single clean words need them."""

import unicodedata

MASK = (1 << 64) - 1
PLAIN = str.maketrans({"ß": "ss", "ς": "σ", "ł": "l", "ø": "o", "đ": "d", "\u0131": "i"})


def fold(text: str) -> str:
    """Lower case without accents, like `text::Folded`."""
    parts = unicodedata.normalize("NFKD", text).lower().translate(PLAIN)
    return "".join(c for c in parts if unicodedata.category(c)[0] != "M")


def push(state: int, value: int) -> int:
    """Like `hash::push`."""
    product = (((state << 23 | state >> 41) & MASK) ^ value) * 0xD6E8FEB86659FD93 & MASK
    return product ^ product >> 32


def hash_text(text: str) -> int:
    """Like `hash::text`."""
    state = 0x9E3779B97F4A7C15
    for c in text:
        state = push(state, ord(c))
    return state
