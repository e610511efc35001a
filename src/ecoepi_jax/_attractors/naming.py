"""An invariant set in a few words."""

_NOUNS = {"steady": "equilibrium", "chaos": "chaotic attractor"}
_PLURALS = {"equilibrium": "equilibria", "torus": "tori"}


def describe(kind: str, community: str, count: int = 1) -> str:
    """Such as "S+I cycle", or "3 S+I cycles"."""
    noun = _NOUNS.get(kind, kind)
    if count > 1:
        return f"{count} {community} {_PLURALS.get(noun, noun + 's')}"
    return "empty state" if community == "none" else f"{community} {noun}"
