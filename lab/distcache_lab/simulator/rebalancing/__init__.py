"""The experiment of the Meezan paper, on a synthetic day of traffic."""
