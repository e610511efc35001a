"""The characteristic equation of a linear delay equation. Nothing here knows a model."""
