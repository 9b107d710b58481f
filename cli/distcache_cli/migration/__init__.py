"""Copying keys from Redis servers into a fabric."""
