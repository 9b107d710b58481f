"""The front cache: Cache-on-Track (Zakhary, Lim, Agrawal and El Abbadi) with bounded staleness."""
