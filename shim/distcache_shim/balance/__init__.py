"""Meezan (Huq et al.): where the servers' boundaries go, and which copy of a popular key is read.

Nothing here does I/O or reads a clock.
"""

from distcache_shim.balance.balancer import Balancer
from distcache_shim.balance.salts import MAX_SALT, Salts, salted_token

__all__ = ["MAX_SALT", "Balancer", "Salts", "salted_token"]
