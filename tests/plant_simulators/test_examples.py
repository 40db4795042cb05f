"""The example files describe the plants that they are for."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from controller_service.config.bindings import bindings
from controller_service.config.schema import load_config
from plant_simulators.registry import PLANTS
from plant_simulators.tags import Tags
from tests.plant_simulators.tools import EXAMPLES, quiet, record


def example(name):
    return load_config(EXAMPLES / name / "controller.toml")


def equations(name):
    """The model's functions, of a state vector at the nominal inputs."""
    config, module = example(name), runpy.run_path(str(EXAMPLES / name / "model.py"))
    u, d = ({key: v.nominal for key, v in table.items()} for table in (config.mv, config.dv))

    def call(function, state, **inputs):
        tables = dict(zip(config.model.states, state, strict=True)), u | inputs, d, config.model.parameters
        return np.array(list(module[function](*(SimpleNamespace(**t) for t in tables)).values()))

    return call, np.array(list(config.model.states.values()))


@pytest.mark.parametrize("name", PLANTS)
def test_every_node_is_served_with_the_access_that_it_needs(name):
    config, dcs = example(name), quiet(name)
    assert config.sample_time == pytest.approx(dcs.description.sample_time)
    tags = {f"nsu=urn:plant;s={tag.name}": tag for tag in Tags(dcs).all}
    found = bindings(config)
    assert all(tags[binding.node].write for binding in found.moves + found.reports)
    shown = {binding.key: tags[binding.node].read() for binding in found.readings}
    assert shown.items() >= dcs.readings().items()
    assert all(shown[f"{cv}.setpoint"] == config.cv[cv].setpoint for cv in config.setpoint_cvs)


@pytest.mark.parametrize("name", ["wood-berry", "fractionator"])
def test_transfer_models_are_the_plants(name):
    config, time = example(name), np.arange(60)
    for source in [*config.mv, *config.dv]:
        dcs = quiet(name)
        dcs.set(source, dcs.get(source) + 0.1)
        for cv, step in zip(config.cv, record(dcs, len(time), *config.cv).T, strict=True):
            response = config.model.response[cv][source]
            rise = 1 - np.exp(-np.maximum(time - response.delay, 0) / response.lags[0])
            assert step == pytest.approx(config.cv[cv].nominal + 0.1 * response.gain * rise)


def test_the_reactor_model_is_the_plant():
    call, state = equations("reactor")
    dcs = quiet("reactor")
    dcs.set("initiator", 0.01)
    for reading in record(dcs, 30, "molecular_weight"):
        assert call("output", state) == pytest.approx([reading])
        state = call("step", state, initiator=0.01)


def test_the_pm6_model_has_the_reference_rest_point_lags_and_relative_gains():
    call, state = equations("pm6")
    assert call("derivative", state) == pytest.approx([0, 0, 0], abs=1e-6)
    assert call("output", state) == pytest.approx([56, 30, 0.63], rel=1e-4)
    mvs = example("pm6").mv
    point = np.array([*state, *(mv.nominal for mv in mvs.values())])

    def jacobian(function):
        whole = approx_fprime(point, lambda z: call(function, z[:3], **dict(zip(mvs, z[3:], strict=True))))
        return whole[:, :3], whole[:, 3:]

    (a, b), (c, d) = jacobian("derivative"), jacobian("output")
    assert sorted(-1 / np.linalg.eigvals(a)) == pytest.approx([49, 114, 330], abs=0.6)
    gains = d - c @ np.linalg.solve(a, b)
    assert np.diag(gains * np.linalg.inv(gains).T) == pytest.approx([0.78, 0.72, 0.79], abs=0.006)
