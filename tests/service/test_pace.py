import math

from controller_service.service.pace import Pace


def test_cycles_stay_on_their_grid_and_missed_ones_are_skipped():
    pace = Pace(30, 1)
    assert [(pace.take(now), pace.due) for now in (0.2, 30.9, 155, 179.999)] == [
        (1, 30),
        (1, 60),
        (4, 180),
        (1, 210),
    ]


def test_the_deadline_has_a_floor_only_where_time_is_sped_up():
    assert [Pace(*given).allowance for given in ((30, 1), (30, 1000), (0.05, 1))] == [30, 2, 0.05]


def test_in_lockstep_nothing_is_missed_or_late():
    for pace in (Pace(30, math.inf), Pace(30, 60, lockstep=True)):
        assert (pace.take(1000), pace.due, pace.allowance) == (1, 1000, math.inf)
