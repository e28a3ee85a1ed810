"""The rule of reading: all input is used, or passed over for a reason that the user is told.

Readers drop nothing by themselves: they hand it to `pass_over`. What looks like data is told
in a warning that counts it, and the rest in a plain message.
"""

import logging

from common.data.dataset import Account, PassedOver
from common.errors import log

# These go without saying, or the line that lists the features says them.
HEADER, BLANK, NO_NUMBERS, NOT_ASKED = _PLAIN = "the header", "empty", "no numbers", "not asked for"
MOST_KEPT = 10  # places for each reason, and doubts


class InputLedger:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str, bool], PassedOver] = {}
        self._doubts: list[str] = []

    def pass_over(self, what: str, why: str, place: str, warn: bool, count: int = 1) -> None:
        """`what` is such as "line", and `place` is that of the first of the `count`."""
        if count:
            new = PassedOver(what=what, why=why, count=0, first=[], warned=warn)
            entry = self._entries.setdefault((what, why, warn), new)
            entry["count"] += count
            entry["first"] = list(dict.fromkeys([*entry["first"], place]))[:MOST_KEPT]

    def doubt(self, text: str) -> None:
        """Warn of something that is used, but may be misread."""
        log.warning("%s", text)
        self._doubts = [*self._doubts, text][:MOST_KEPT]

    def tell(self, rows_used: int) -> Account:
        for (what, why, warn), entry in self._entries.items():
            count, first = entry["count"], entry["first"]
            places = f"the first is {first[0]}" if what in ("line", "row") else ", ".join(first)
            if why not in _PLAIN:
                text = f"{count:,} {what}{'s' * (count > 1)} not used: {why}; {places}."
                log.log(logging.WARNING if warn else logging.INFO, "%s", text)
        entries = list(self._entries.values())
        return Account(rows_used=rows_used, passed_over=entries, doubts=self._doubts)
