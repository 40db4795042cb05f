"""A file that binds mode words, bits and arrays can rehearse on its own model."""

from controller_service.cli._rehearsal import tags_for
from controller_service.config import load_config
from controller_service.opcua import Link
from controller_service.simulation.model_plant import ModelPlant
from plant_simulators.dcs import Dcs
from plant_simulators.server import PlantServer
from tests.service.rig import example

TABLES = {
    "APC.Enable": 'node = "ns=3;s=APC", bit = 0',
    "APC.InControl": 'node = "ns=3;s=APC", bit = 1, inverted = true',
    "FC1.Remote": 'node = "ns=3;s=Mode1", equals = ["RCAS"]',
    "FC2.Remote": 'node = "ns=3;s=Mode2", equals = [0, 1], inverted = true',
    "FC1.WindupHigh": 'node = "ns=3;s=Status", bit = 4',
    "FC1.WindupLow": 'node = "ns=3;s=Status", bit = 5',
    "AI1.PV": 'node = "ns=3;s=Analyser", index = 2',
    "AI2.PV": 'node = "ns=3;s=Analyser", index = 0',
}


async def test_the_link_reads_what_the_dcs_means(tmp_path):
    edits = {f'"nsu=urn:plant;s={tag}"': f"{{ {table} }}" for tag, table in TABLES.items()}
    config = load_config(example(tmp_path, edits=edits))
    dcs, (ids, forms) = Dcs(ModelPlant(config), enabled=True), tags_for(config)
    async with (
        PlantServer(dcs, lockstep=True, node_ids=ids, forms=forms) as server,
        Link(config, server.url, speed=1e6) as link,
    ):
        await link.connect()
        for name, value in (("reflux.windup_low", True), ("reflux.remote", False), ("steam.remote", False)):
            await server.set(name, value)
            assert dcs.readings().items() <= (await link.read()).items()
        await link.write({}, {}, {"dcs.in_control": True})
        assert (dcs.enabled, dcs.in_control) == (True, True)
        await link.write({}, {}, {"dcs.enable": False})
        assert (dcs.enabled, dcs.in_control) == (False, True)
