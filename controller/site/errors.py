"""What is wrong with a file that the user wrote."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from controller.errors import UserError

MOST_SHOWN = 200
_MOST_SEARCHED = 1000


@dataclass(frozen=True)
class Problem:
    """`key` is the dotted path in the file, or empty when the file as a whole is at fault."""

    key: str
    message: str

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class SiteError(UserError):
    """A site or scenario file cannot be used. The message lists every problem found."""

    def __init__(self, path: object, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(str(path), self.problems)

    def __str__(self) -> str:
        count = len(self.problems)
        found = f"more than {MOST_SHOWN}" if count > MOST_SHOWN else str(count)
        lines = [f"{self.args[0]} has {found} problem{'' if count == 1 else 's'}:"]
        return "\n".join(lines + [f"  {problem}" for problem in self.problems[:MOST_SHOWN]])


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among `choices`: the nearest one, or else the list."""
    # Searching every name for every mistake would take minutes on a region-sized file.
    folded = {choice.casefold(): choice for choice in islice(choices, _MOST_SEARCHED)}
    if close := get_close_matches(word.casefold()[:80], folded, n=1):
        return f'did you mean "{folded[close[0]]}"?'
    names = list(folded.values())
    if not names:
        return "none is defined"
    return "use one of: " + ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
