"""Users' text, made safe to show."""


def plain(text: object) -> str:
    """Return text on one line, with control characters spelt out."""
    line = " ".join(str(text).splitlines())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)
