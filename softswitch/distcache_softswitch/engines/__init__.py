"""The two engines, and the control plane that they share."""
