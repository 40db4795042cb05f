"""Readings that come from formulas: in the loop, in a preview, and over OPC UA."""

import pickle
import tomllib

import numpy as np
import pytest

from controller_service.cli._rehearsal import rehearse
from controller_service.config.bindings import bindings
from controller_service.opcua import Link
from controller_service.preview import Previewer
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.server import PlantServer
from tests.harm.rig import DRYER, Rig
from tests.plants import codes, config, controlling, merged
from tests.test_docs import blocks

FORMULAS = {
    "signal": {"flow": {"valid": [0, 900]}, "consistency": {}, "water": {}, "low": {}},
    "dv": {"feed": {"formula": "flow * consistency / 100"}},
    "cv": {"moisture": {"formula": "100 * water / flow", "masked_by": ["stopped"]}},
    "flag": {"stopped": {"formula": "low and steam < 90"}},
}
AT_REST = {"steam": 40, "flow": 500, "consistency": 4, "water": 150, "low": False}


def test_the_moves_are_those_of_a_controller_that_reads_the_results():
    rig, controller = Rig(DRYER, samples=30), controlling(DRYER, FORMULAS)
    for k in range(30):
        rig.set("feed", 20 if k < 5 else 23)
        read, flow = rig.run(1).shown, 500 + k
        signals = {
            "flow": flow,
            "consistency": 100 * read["feed"] / flow,
            "water": read["moisture"] * flow / 100,
        }
        cycle = controller.step(AT_REST | signals | {"steam": read["steam"]})
        assert cycle.writes == pytest.approx(rig.cycles[-1].writes) and not cycle.conditions
    assert rig["steam"][-1] > 43


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"consistency": None}, {("bad_disturbance", "feed", "consistency is bad")}),
        ({"water": float("nan")}, {("bad_reading", "moisture", "water is bad")}),
        ({"flow": 0, "consistency": None}, {("bad_reading", "moisture", "its formula divides by zero")}),
        ({"flow": -9999}, {("bad_disturbance", "feed", "flow is -9999, outside its validity limits")}),
        ({"low": None}, {("masked", "moisture", "stopped")}),
        ({"low": True}, {("masked", "moisture", "stopped")}),
    ],
)
def test_a_fault_is_a_bad_reading_that_says_why_and_moves_nothing(fault, expected):
    controller = controlling(DRYER, FORMULAS)
    controller.step(AT_REST)
    cycle = controller.step(AT_REST | fault)
    assert expected <= set(cycle.conditions)
    assert cycle.writes == pytest.approx({"steam": 40})


def test_a_preview_needs_no_signals():
    controller = controlling(DRYER, FORMULAS)
    last = controller.step(AT_REST).to_dict()
    previewer = Previewer(pickle.loads(pickle.dumps(controller.config)))
    cycles = previewer.run(controller.save(), last, {"setpoints": {"moisture": 29}})[1]
    future = [next(cycles) for _ in range(30)]
    assert future[-1].estimates["moisture"] == pytest.approx(29, abs=0.05)
    assert not set().union(*map(codes, future))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dv": {"feed": {"formula": "flw * 2"}}}, "did you mean 'flow'"),
        ({"dv": {"feed": {"formula": "feed * 2"}}}, "a formula itself"),
        ({"dv": {"feed": {"node": "ns=2;i=1"}}}, "a formula has none"),
        ({"flag": {"stopped": {"node": "ns=2;i=1"}}}, "a formula has none"),
        ({"signal": {"FI-7": {}}}, "could not name it"),
        ({"signal": {"steam": {}}}, "taken by mv.steam"),
    ],
)
def test_mistakes_in_the_file(change, message):
    with pytest.raises(ValueError, match=message):
        config(DRYER, FORMULAS, change)


def test_a_forced_signal_is_no_measurement_of_a_cv():
    accepts = {each.key: each.accept_forced for each in bindings(config(DRYER, FORMULAS)).readings}
    assert (accepts["water"], accepts["flow"], accepts["consistency"]) == (False, False, True)


def test_a_rehearsal_moves_a_signal_that_a_flag_shares():
    controller = controlling(
        DRYER, FORMULAS, {"flag": {"stopped": {"formula": "flow < 50 or consistency < 0.5"}}}
    )
    cycle = controller.step(rehearse(ModelPlant(controller.config), controller.config)[0].readings())
    assert (cycle.dvs["feed"].value, cycle.cvs["moisture"].value) == pytest.approx((20, 30))
    assert not cycle.conditions


async def test_the_manuals_example_rehearses_over_opc_ua():
    tables = merged(DRYER, tomllib.loads(blocks("signals.md", "toml")[0]))
    row = tables["model"]["response"]["moisture"]
    row["solids"] = row.pop("feed")
    del tables["dv"]["feed"]
    nodes = {
        "opcua": {"url": "opc.tcp://127.0.0.1:1", "security": "none", "heartbeat": "ns=4;i=7"},
        "mv": {"steam": {"node": "ns=4;i=8"}},
        "signal": {"water": {"node": "ns=4;i=9"}},
        "cv": {"moisture": {"formula": "100 * water / (water + flow)"}},
    }
    controller = controlling(tables, nodes)
    dcs, ids, forms = rehearse(ModelPlant(controller.config), controller.config)
    async with (
        PlantServer(dcs, lockstep=True, node_ids=ids, forms=forms) as server,
        Link(controller.config, server.url, speed=1e6) as link,
    ):
        await link.connect()
        for name, value in (("solids", 21.0), ("no_stock", True), ("no_stock", False), ("solids.bad", True)):
            await server.set(name, value)
            cycle, plant = controller.step(await link.read()), dcs.readings()
            read = [cycle.dvs["solids"].value, cycle.cvs["moisture"].value, cycle.flags["no_stock"]]
            wanted = [plant["solids"], 30, plant["no_stock"]]
            np.testing.assert_allclose(np.array(read, float), np.array(wanted, float), rtol=1e-6)
    assert ("bad_disturbance", "solids", "consistency is bad") in cycle.conditions
