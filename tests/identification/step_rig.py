"""Step tests on a simulated DCS without sockets."""

import numpy as np

from controller_service.config import load_config
from controller_service.identification.steptest import bookmark
from controller_service.identification.steptest.plan import StepPlan
from controller_service.identification.steptest.stepping import StepTest
from controller_service.simulation.model_plant import ModelPlant
from controller_service.supervision.conditions import Condition
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests import plants

FILE = """
version = 1
name = "column"
sample_time = "1 min"

[opcua]
url = "opc.tcp://127.0.0.1:1"
security = "none"
heartbeat = "nsu=urn:plant;s=APC.Heartbeat"
enable = "nsu=urn:plant;s=APC.Enable"

[mv.reflux]
node = "nsu=urn:plant;s=FC1.RSP"
readback = "nsu=urn:plant;s=FC1.SP"
limits = [1.5, 2.5]
max_move = 0.04

[mv.steam]
node = "nsu=urn:plant;s=FC2.RSP"
readback = "nsu=urn:plant;s=FC2.SP"
limits = [1.2, 2.2]

[cv.top]
node = "nsu=urn:plant;s=AI1.PV"
limits = [90, 100]
masked_by = ["analyser_service"]

[flag.analyser_service]
node = "nsu=urn:plant;s=AI1.InService"
"""
HOME = {"reflux": 1.95, "steam": 1.71}


def write(folder, old="", new=""):
    assert old in FILE
    (folder / "tags.toml").write_text(FILE.replace(old, new))
    return folder / "tags.toml"


class Rig:
    def __init__(self, folder, old="", new="", sizes=None, enabled=True):
        self.config = load_config(write(folder, old, new))
        self.dcs = Dcs(make_plant("wood-berry", noise=0), pi=False, enabled=enabled)
        self.test = StepTest(StepPlan(self.config, sizes or {"reflux": 0.06, "steam": 0.03}))
        self.samples = []

    def run(self, count=5000, linked=True):
        """The samples of this stretch. It ends early when the test is over."""
        first = len(self.samples)
        while len(self.samples) < first + count and not self.test.over:
            readings = self.dcs.readings() | {"dcs.enable": self.dcs.enabled}
            sample = self.test.step(readings) if linked else self.test.step({}, 1, [Condition("link_lost")])
            self.dcs.write(sample.cycle.writes)
            self.dcs.advance()
            self.samples.append(sample)
        return self.samples[first:]

    @property
    def mvs(self):
        return {name: loop.sp for name, loop in self.dcs.loops.items()}

    @property
    def news(self):
        return " ".join(line for sample in self.samples for line in sample.news)


class Apart(Rig):
    """Two loops, and a CV that feels the second MV far more than the first. The steps are 0.1."""

    def __init__(self, gain, duration=420, max_move=0.2):
        responses = {
            "x": {"a": plants.element(1, 3)},
            "y": {"a": plants.element(0.2, 3), "b": plants.element(gain, 6, 1)},
        }
        tables = plants.transfer(responses) | {"cv": {cv: {"limits": [-1, 1]} for cv in responses}}
        self.config, self.samples = plants.config(tables, {"mv": {"a": {"max_move": max_move}}}), []
        self.dcs = Dcs(ModelPlant(self.config, noise=1), enabled=True)
        self.test = StepTest(StepPlan(self.config, {}, 30 * 60, duration * 60))

    def resume(self, folder):
        """As after a crash: only the bookmark is left."""
        bookmark.save(self.test.bookmark({}), bookmark.path_for(folder / "d.csv"))
        self.test = StepTest.resume(self.config, bookmark.load(folder / "d.csv", self.config))


def column(samples, name):
    return np.array([sample.values[name] for sample in samples])
