"""An invariant set in a few words."""

_NOUNS = {"steady": "equilibrium", "chaos": "chaotic attractor"}


def describe(kind: str, community: str) -> str:
    """Such as "S+I cycle"."""
    return "empty state" if community == "none" else f"{community} {_NOUNS.get(kind, kind)}"
