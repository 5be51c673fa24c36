"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """Return text with its control characters spelt out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def plain(text: object) -> str:
    """Return text on one line, with control characters spelt out."""
    return printable(" ".join(str(text).splitlines()))
