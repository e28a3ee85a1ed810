"""The server's side of a round, the same in the simulator, on radios and in a replay."""

from common.kmeans.local_sums import Totals
from common.kmeans.scheme import Broadcast, ServerHalf
from edge_server.run.round_result import RoundResult


def advance(server: ServerHalf, broadcast: Broadcast, outcome: RoundResult) -> Totals:
    """Decode what was heard and move the centroids. Returns the totals that were used."""
    if outcome.heard is None:
        assert outcome.exact is not None
        totals = outcome.exact
    else:
        totals = server.decode(broadcast, outcome.heard, outcome.report)
    if outcome.share > 0:
        server.update(broadcast.round, totals, outcome.report, outcome.share)
    return totals
