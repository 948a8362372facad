"""How rare an event a method may have missed."""

from mlqmc_cli.core.summary import BlindSpot
from mlqmc_cli.core.wording import number
from mlqmc_cli.statistics.constant_outputs import RULE_OF_THREE


def blind_spot(samples: int, shown_by: str = "", can_look_further: bool = False) -> BlindSpot:
    """For the summary. `shown_by` names the `samples`, unless they are all that the run has."""
    chance = min(RULE_OF_THREE / samples, 1.0)
    event = f"an event that only {shown_by} can show" if shown_by else "an event"
    limit = f"if its chance is below {number(100 * chance, 2)}%" if chance < 0.995 else "altogether"
    advice = "; tolerance.rarest looks further" * can_look_further
    words = f"Blind spot: {event} could have been missed {limit}{advice}."
    return {"level": None, "samples": samples, "probability": chance, "words": words}
