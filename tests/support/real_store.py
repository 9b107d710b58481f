"""A real Redis or memcached in the place of the simulation's model, for shims run step by step."""

import time

from distcache_core.errors import Error
from distcache_shim.stores import open_porter, open_store
from distcache_shim.stores.base import Failed, Survey
from distcache_shim.stores.errands import LargeJob, Save

REAL_TIME_S = 0.005


class RealStore:
    def __init__(self, options, name="shim"):
        self.store = open_store(options, name)
        self.porters = [open_porter(options, f"{name}:{word}") for word in ("errands", "large")]
        self.apply(Survey())

    @property
    def table(self):
        return self.store.table

    def close(self):
        for closable in (self.store, *self.porters):
            closable.close()

    def apply(self, operation, pinned_to=""):
        (outcome,) = self.store.run([operation], pinned_to)
        if isinstance(outcome, Failed):
            time.sleep(REAL_TIME_S)
        return outcome

    def run(self, errand):
        """Returns the result or the error. The caller's time is not real, and the store's is."""
        if isinstance(errand.job, Save):
            time.sleep(REAL_TIME_S)
        try:
            return self.porters[isinstance(errand.job, LargeJob)].run(errand)
        except Error as error:
            time.sleep(REAL_TIME_S)
            return error
