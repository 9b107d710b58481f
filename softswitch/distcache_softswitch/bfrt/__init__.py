"""BF Runtime over a software switch, as strict as the chip's driver and with its errors.

driver = Driver(device)
with Server(driver, port=50052):    # over gRPC
    ...
channel = driver.connect()          # or in this process, with no socket or thread
"""

from distcache_softswitch.bfrt.driver import Driver
from distcache_softswitch.bfrt.server import Server

__all__ = ["Driver", "Server"]
