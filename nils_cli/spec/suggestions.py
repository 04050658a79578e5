"""The end of a message about a name that is not known."""

from collections.abc import Iterable
from difflib import get_close_matches

LISTED = 24


def suggest(name: str, known: Iterable[str], plural: str) -> str:
    """The nearest of the known names, if one is near, and the list of them."""
    names = list(dict.fromkeys(known))
    if not names:
        return f"There are no {plural}."
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.55)
    guess = f"Did you mean '{by_folded[nearest[0]]}'? " if nearest else ""
    more = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return f"{guess}The {plural} are: {', '.join(names[:LISTED])}{more}."


def quoted(text: str) -> str:
    """The user's text, cut to a length that fits a message."""
    shown = text if len(text) <= 60 else text[:57] + "..."
    return "'" + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + "'"
