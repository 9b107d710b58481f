"""The software switch's rate limits, on a frozen clock."""

import pytest

from distcache_softswitch.device import Policing
from distcache_softswitch.errors import InvalidArgumentError
from distcache_softswitch.policer_file import PolicerFile
from support import tna_relay as relay
from support.tna import device_fixture
from support.tna_relay import Order

switch = device_fixture(relay.PROGRAM)

MARKED = {"value": "00" * 20 + "a0", "mask": "00" * 20 + "f0"}


def frame(port, mark=0xA7):
    return bytes(Order(port)).ljust(20, b"\0") + bytes([mark])


def passed(switch, frames, gap_ns=1_000_000, start_ns=10**9):
    count = 0
    for number, data in enumerate(frames):
        switch.set_clock(start_ns + number * gap_ns)
        count += len(switch.inject(1, data))
    return count


def test_arrivals_pass_at_the_rate_after_one_burst(switch):
    switch.police(Policing(**MARKED, arrivals_per_s=100))
    assert passed(switch, [frame(2), frame(130)] * 500) == 110
    assert switch.drops()["policed"] == 890


def test_a_frame_counts_for_as_many_as_it_says(switch):
    switch.police(Policing(**MARKED, arrivals_per_s=3200, weight_at=20))
    assert passed(switch, [frame(2, 0xA0)] * 1000) == (3200 + 320) // 0xA0


def test_each_port_has_its_own_limit_on_departures(switch):
    switch.police(Policing(**MARKED, departures_per_s={2: 100, 130: 200}))
    assert passed(switch, [frame(2)] * 1000) == 110
    assert passed(switch, [frame(130)] * 1000) == 220
    assert passed(switch, [frame(3)] * 100) == 100


def test_frames_that_do_not_match_are_not_charged(switch):
    switch.police(Policing(**MARKED, arrivals_per_s=1))
    assert passed(switch, [frame(2), frame(2)[:-1], frame(2, 0xB7), frame(2)]) == 3


def test_a_clock_that_wraps_blocks_nothing(switch):
    switch.police(Policing(**MARKED, arrivals_per_s=100))
    assert passed(switch, [frame(2)] * 40, gap_ns=10**7, start_ns=2**48 - 10**8) == 40


@pytest.mark.parametrize("rate", [-1, 0.5, float("nan"), 1e12])
def test_a_rate_out_of_range_is_refused(switch, rate):
    with pytest.raises(InvalidArgumentError, match="frames a second"):
        switch.police(Policing(arrivals_per_s=rate))


def test_a_damaged_file_leaves_the_limits_as_they_were(switch, tmp_path, caplog):
    file = PolicerFile(tmp_path / "limits")
    file.write(Policing(**MARKED, arrivals_per_s=1))
    assert not file.is_applied()
    file.follow(switch)
    assert file.is_applied()
    (tmp_path / "limits").write_text('{"format": 1}')
    file.follow(switch)
    assert "is not applied" in caplog.text
    assert passed(switch, [frame(2)] * 5) == 1
    file.write(Policing())
    file.follow(switch)
    assert passed(switch, [frame(2)] * 5) == 5
