"""Predicts fabrics that are too large for one machine. docs/scaling.md describes the model."""
