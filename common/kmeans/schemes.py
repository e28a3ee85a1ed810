"""Choose a scheme's plan and defaults by its name."""

import msgspec

from common.errors import InputError
from common.kmeans.adaptive.tone_map import adaptive_code, adaptive_plan, adaptive_symbol_energy
from common.kmeans.paper.plan import paper_code, paper_plan, paper_symbol_energy
from common.kmeans.scheme import Plan
from common.limits import MAX_TONES
from common.settings.experiment import Settings, filled


def plan_for(settings: Settings, clusters: int, features: int) -> Plan:
    if settings.scheme == "adaptive":
        return adaptive_plan(settings, clusters, features)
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
    numerals = settings.numerals
    if settings.scheme == "adaptive":
        code, energy, rate = adaptive_code(numerals), adaptive_symbol_energy(numerals), 1.0
    else:
        code, energy, rate = paper_code(numerals), paper_symbol_energy(numerals), 0.1
    return msgspec.structs.replace(
        settings,
        numerals=filled(numerals, base=code.base, digits=code.digits, symbol_energy=energy),
        update=filled(settings.update, learning_rate=rate),
    )
