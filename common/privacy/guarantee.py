"""The guarantee of a private run, in words."""

from typing import Any

LEFT_OUT = (
    "It leaves out how long a node takes to answer, whether it can read its data, the names of its "
    "devices and columns, and a person with many points."
)
_THIS_RUN = (
    "It is for this run alone: unless a node has --max-epsilon, no total over runs is enforced, "
    "and it takes any ε, and any δ up to 0.1."
)


def with_statement(guarantee: dict[str, Any], simulated: bool, scored: bool) -> dict[str, Any]:
    terms = f"(ε = {guarantee['epsilon']:g}, δ = {guarantee['delta']:g})-differential privacy"
    statement = f"All that left each node has {terms}, for adding or removing one point."
    statement += f" {LEFT_OUT} {_THIS_RUN}"
    if simulated:
        statement = f"This shows the quality under {terms}, but protects nothing"
        statement += ": its noise follows from the seed."
    elif scored:
        statement += " The nodes' shares, scores, labels and pictures here come from the data"
        statement += " itself, and have none."
    return guarantee | {"protects": not simulated, "statement": statement}
