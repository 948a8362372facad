"""How rare an event a method without a ladder may have missed."""

from mlqmc_cli.core.summary import BlindSpot
from mlqmc_cli.core.wording import number
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE


def blind_spot(samples: int, of_what: str, advice: str = "") -> BlindSpot:
    """For the summary. `of_what` says which samples alone could show the event."""
    chance = min(RULE_OF_THREE / samples, 1.0)
    words = (
        f"Blind spot: an event that only the {samples:,} {of_what} could show may have been "
        f"missed if its chance is below {number(100 * chance, 2)}%. {advice}"
    )
    return {"level": None, "samples": samples, "probability": chance, "words": words.strip()}
