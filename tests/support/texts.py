"""Texts that hide something, and texts whose invisible characters belong to them."""

HIDDEN = [
    "a" + "".join(chr(0xE0000 + ord(letter)) for letter in "ignore") + "b",
    "pay\u200bpal",
    "a\u200db\u200cc\u2060d\ufeff",
    "\u202eexe.txt\u200f\u2066",
    "a\u3164\xadb\ufe0f",
]
WHOLE = [
    "\U0001f469\u200d\U0001f469\u200d\U0001f467",
    "\u2764\ufe0f\u200d\U0001f525",
    "1\ufe0f\u20e3",
    "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f",
    "\u0645\u06cc\u200c\u062e\u0648\u0627\u0647\u0645",
    "\u0915\u094d\u200d\u0937",
    "\u0dc1\u0dca\u200d\u0dbb\u0dd3",
    "\u845b\U000e0100",
]


def is_shown(output):
    """Whether an output that had all of those hides none, and broke none."""
    rest = output
    for text in WHOLE:
        rest = rest.replace(text, "")
    hidden = {char for text in HIDDEN for char in text if not char.isascii()}
    return all(text in output for text in WHOLE) and hidden.isdisjoint(rest)
