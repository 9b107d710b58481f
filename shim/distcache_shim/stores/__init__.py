"""The stores that a shim can stand in front of, behind the interface in `base`."""
