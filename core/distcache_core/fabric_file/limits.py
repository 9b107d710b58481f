"""What the chips and the compiled programs can hold. A test holds these equal to sizes.p4."""

from distcache_core.fabric import Chip

SLOTS_PER_PIPE = 32768
PIPES = 4
ROUTES = 8192
OWNER_PREFIXES = 16384

PORTS_IN_PIPE = 72
# The other eight of a pipe's ports lead to the CPU or recirculate.
FRONT_PORTS: dict[Chip, range] = {"tofino1": range(64), "tofino2": range(8, 72)}
SPEEDS = ("1G", "10G", "25G", "40G", "40G_NB", "50G", "100G", "200G", "400G")
TOFINO2_SPEEDS = ("200G", "400G")
