"""A place in a line, from which phrases are taken in any letter case."""

import re
from functools import cache

NUMBER = r"[\d.,]*\d\.?"
SHARE = rf"(?P<share>{NUMBER}) ?(?:%|per ?cent)"


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    # A phrase may not end inside a word or a number.
    return re.compile(rf" ?(?:{pattern})(?:(?<!\w)|(?!\w|\.\d))", re.IGNORECASE)


class Cursor:
    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0

    @property
    def rest(self) -> str:
        return self.text[self.at :].strip()

    def sees(self, pattern: str) -> re.Match[str] | None:
        return _compiled(pattern).match(self.text, self.at)

    def take(self, pattern: str) -> re.Match[str] | None:
        if found := self.sees(pattern):
            self.at = found.end()
        return found
