"""Choose a scheme's plan and defaults by its name."""

import msgspec

from common.errors import InputError
from common.experiment import Settings, filled
from common.limits import MAX_TONES
from common.paper_plan import paper_code, paper_plan, paper_symbol_energy
from common.scheme import Plan


def plan_for(settings: Settings, clusters: int, features: int) -> Plan:
    plan = paper_plan(settings, clusters, features)
    if plan.tones > MAX_TONES:
        raise InputError(
            f"{clusters} clusters of {features} features need {plan.tones} tones; "
            f"the limit is {MAX_TONES}.",
            "Lower clusters, numerals.base or numerals.digits.",
        )
    return plan


def with_scheme_defaults(settings: Settings) -> Settings:
    """Fill in the settings whose defaults depend on the scheme."""
    code, energy = paper_code(settings.numerals), paper_symbol_energy(settings.numerals)
    return msgspec.structs.replace(
        settings,
        numerals=filled(
            settings.numerals, base=code.base, digits=code.digits, symbol_energy=energy
        ),
        update=filled(settings.update, learning_rate=0.1),
    )
