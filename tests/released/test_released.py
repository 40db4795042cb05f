"""Whatever a release offered is still there. The text files beside this list it, a line for each thing.

Before a release, add what is new with `python -m tests.released.offered`, and read the diff: each line stays for ever.
Never remove a line to make this pass. It checks names, places and what may be left out; other tests check behaviour.
"""

import pytest

from controller_service.cli import app
from controller_service.supervision.conditions import RULES
from tests.released import offered
from tests.released.offered import KINDS, listed, lost


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_released_is_lost(kind):
    assert listed(kind)
    assert lost(listed(kind), set(KINDS[kind]())) == []


def test_a_loss_is_noticed(monkeypatch):
    # A copy, since putting an entry back would change the table's order.
    monkeypatch.setattr(offered, "RULES", {code: rule for code, rule in RULES.items() if code != "windup"})
    assert lost(listed("conditions"), set(KINDS["conditions"]())) == ["windup"]
    others = [each for each in app.registered_commands if each.name != "replay"]
    monkeypatch.setattr(app, "registered_commands", others)
    assert "plantmpc replay --csv (optional)" in lost(listed("commands"), set(KINDS["commands"]()))


def test_what_was_optional_may_not_become_required():
    assert lost({"ramp (optional)"}, {"ramp"}) == ["ramp (optional)"]
    assert lost({"ramp"}, {"ramp (optional)"}) == []
