"""What a study asks, in words."""

from mlqmc_cli.core.summary import Summary
from mlqmc_cli.core.wording import listed

_MEANS_NAMED = 4
_PHRASES = {
    "variance": "the variance of {of}",
    "std": "the standard deviation of {of}",
    "exceedance": "the probability that {of} exceeds {threshold}",
    "below": "the probability that {of} is below {threshold}",
    "quantile": "the {share} quantile of {of}",
    "cvar": "the mean of {of} above its {share} quantile",
    "sobol": "each input's share of the variance of {of}",
    "ratio": "the mean of {of} over the mean of {over}",
    "weighted_mean": "the mean of {of}, weighted by exp({log_weight})",
}


def meaning_of(summary: Summary, name: str) -> str:
    """Of one output, as in "the probability that stress exceeds 400 MPa"."""
    if not (asked := summary.get("derived", {}).get(name)):
        return f"the mean of {name}"
    source = summary["outputs"].get(asked["of"])
    unit = source.get("unit", "") if source else ""
    return _PHRASES[asked["statistic"]].format(
        of=asked["of"],
        over=asked.get("over"),
        log_weight=asked.get("log_weight"),
        threshold=f"{asked.get('threshold', 0):.10g} {unit}".rstrip(),
        share=f"{100 * asked.get('probability', 0):.10g}%",
    )


def bound_outputs(summary: Summary) -> list[str]:
    """Those that the tolerance binds, or else all."""
    outputs = summary["outputs"]
    return [name for name in summary.get("driving_outputs", ()) if name in outputs] or [*outputs]


def question(summary: Summary) -> str:
    """The means that the tolerance binds, and every derived output."""
    derived = [name for name in summary.get("derived", ()) if name in summary["outputs"]]
    means = [name for name in bound_outputs(summary) if name not in derived]
    phrases = [meaning_of(summary, name) + f" ({name})" * (len(derived) > 1) for name in derived]
    if means:
        named = listed(means) if len(means) <= _MEANS_NAMED else f"{len(means):,} outputs"
        phrases.insert(0, f"the mean{'s' * (len(means) > 1)} of {named}")
    if not phrases:
        return ""
    return f"What {'are' if len(means) + len(derived) > 1 else 'is'} {listed(phrases)}?"
