"""A template's outputs, sensitivities and limits, as functions of its settings."""
