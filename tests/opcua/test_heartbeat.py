"""Telling a second writer from a DCS, a slow gateway and our own late write."""

import pytest

from controller_service.opcua.heartbeat import Heartbeat

KINDS = pytest.mark.parametrize("top", [None, 127], ids=["toggle", "count"])


def beating(top, reset=False):
    heart = Heartbeat(patience=3, reset=reset)
    heart.connected(top)
    return heart


def cycle(heart, tag, now):
    """The tag after this writer's cycle."""
    heart.see(tag, now)
    if not heart.silent:
        tag = heart.next()
        heart.confirmed(tag)
    return tag


def established(top):
    heart, tag = beating(top), 0
    for now in range(10):
        tag = cycle(heart, tag, now)
    return heart, tag


@KINDS
def test_alone_it_changes_every_cycle_and_wraps(top):
    heart, tag, seen = beating(top), 0, set()
    for now in range(300):
        tag, before = cycle(heart, tag, now), tag
        assert tag != before
        assert not heart.rival
        seen.add(tag)
    assert seen == (set(range(1, 128)) if top else {False, True})


@pytest.mark.parametrize(("top", "reset"), [(None, True), (127, False)])
def test_a_dcs_that_resets_it_is_no_rival(top, reset):
    heart = beating(top, reset)
    for now in range(20):
        assert cycle(heart, 0, now)
        assert not heart.rival


def test_a_gateway_that_shows_counts_late_is_no_rival():
    heart, history = beating(127), [100, 100, 100]
    for now in range(20):
        history.append(cycle(heart, history[-3], now))
        assert not heart.rival


@KINDS
def test_our_own_write_landing_after_a_reconnect_is_no_rival(top):
    heart, tag = established(top)
    heart.see(tag, 10)
    late = heart.next()
    heart.connected(top)
    tag = cycle(heart, cycle(heart, tag, 11), 12)
    tag = late
    for now in range(13, 20):
        tag = cycle(heart, tag, now)
        assert not heart.rival


@KINDS
def test_a_rival_is_seen_and_is_forgotten_once_gone(top):
    heart, tag = established(top)
    for now in (10, 11):
        tag = cycle(heart, 200 + now if top else not tag, now)
    assert heart.rival
    assert not heart.silent
    for now in range(12, 15):
        tag = cycle(heart, tag, now)
    assert not heart.rival


@pytest.mark.parametrize("top", [None, 32767])
def test_of_two_that_start_together_at_most_one_thinks_itself_alone(top):
    hearts, tag = [beating(top), beating(top)], 0
    for now in range(40):
        for heart in hearts:
            tag = cycle(heart, tag, now)
        assert now < 3 or any(heart.rival for heart in hearts)
    assert [heart.rival for heart in hearts].count(True) == 1
