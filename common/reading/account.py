"""The rule of reading: all input is used, or passed over for a reason that the user is told.

Readers drop nothing by themselves: they hand it to `pass_over`. What looks like data is told
in a warning that counts it, and the rest in a plain message.
"""

import logging
from collections.abc import Sequence

from common.dataset import PassedOver

log = logging.getLogger("airmeans")

# These go without saying, or the line that lists the features says them.
HEADER, BLANK, NO_NUMBERS, NOT_ASKED = _PLAIN = "the header", "empty", "no numbers", "not asked for"


class Ledger:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, str, bool], PassedOver] = {}

    def pass_over(
        self, what: str, why: str, places: Sequence[str], warn: bool = False, count: int = 0
    ) -> None:
        """`what` is such as "line". Give `count` if `places` holds only the first few."""
        if places:
            new = PassedOver(what=what, why=why, count=0, first=[], warned=warn)
            entry = self._entries.setdefault((what, why, warn), new)
            entry["count"] += count or len(places)
            if len(entry["first"]) < (most := 20 if what == "column" else 5):
                entry["first"] = list(dict.fromkeys([*entry["first"], *places]))[:most]

    def tell(self) -> list[PassedOver]:
        for (what, why, warn), entry in self._entries.items():
            count, first = entry["count"], entry["first"]
            places = f"the first is {first[0]}" if what in ("line", "row") else ", ".join(first)
            if why not in _PLAIN:
                text = f"{count:,} {what}{'s' * (count > 1)} not used: {why}; {places}."
                log.log(logging.WARNING if warn else logging.INFO, "%s", text)
        return list(self._entries.values())
