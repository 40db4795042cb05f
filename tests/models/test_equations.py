import numpy as np
import pytest
from scipy.linalg import expm

from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.models import build_model
from controller_service.models.linear import linearise
from controller_service.models.model import ModelError
from controller_service.models.numeric import NumericModel
from controller_service.models.traced import TracedModel
from tests.plants import TANK, config, cstr, python_model, tank

UNTRACEABLE = {
    "silently": TANK.replace("import numpy as np", "import math as np"),
    "loudly": TANK.replace(
        "np.sqrt(x.volume / p.area)", "(np.sqrt(x.volume / p.area) if x.volume > 0 else 0)"
    ),
}

STIFF = """
def derivative(x, u, d, p):
    {}
    return {{"fast": 1e6 * (u.inflow - x.fast), "slow": (x.fast - x.slow) / 30}}

def output(x, u, d, p):
    return {{"level": x.slow}}
"""


@pytest.mark.parametrize("how", UNTRACEABLE)
def test_numeric_jacobians_stand_in_when_tracing_fails(tmp_path, how):
    traced, numeric = (
        build_model(config(tank(tmp_path))),
        build_model(config(tank(tmp_path, UNTRACEABLE[how]))),
    )
    assert (type(traced), type(numeric)) == (TracedModel, NumericModel)
    assert not traced.notices and "cannot be traced" in numeric.notices[0]
    v = traced.nominal * 1.3
    for exact, rough in (
        (traced.step_jacobian(v), numeric.step_jacobian(v)),
        (traced.output_jacobian(v), numeric.output_jacobian(v)),
    ):
        assert rough[0] == pytest.approx(exact[0], rel=1e-7)
        assert rough[1] == pytest.approx(exact[1], rel=1e-5)


@pytest.mark.parametrize("line", ["pass", "assert x.slow > -1"], ids=["traced", "numeric"])
def test_stiff_equations_integrate_correctly(tmp_path, line):
    tables = tank(tmp_path) | python_model(
        tmp_path, STIFF.format(line), time_unit="s", states={"fast": 1, "slow": 2}
    )
    model = build_model(config(tables))
    exact = expm(10 * np.array([[-1e6, 0, 1e6], [1 / 30, -1 / 30, 0], [0, 0, 0]]))[:2]
    x, F = model.step_jacobian(model.nominal)
    assert x == pytest.approx(exact @ model.nominal[:3], rel=1e-6)
    assert F[:, :3] == pytest.approx(exact, abs=1e-5)


def test_the_tangent_predicts_one_step_exactly_off_equilibrium(tmp_path):
    model = build_model(config(cstr(tmp_path)))
    v = np.array([0.8, 340, 310, 350])
    tangent = linearise(model, v)
    assert np.abs(model.step(v) - v[:2]).max() > 0.1
    assert tangent.step(v) == pytest.approx(model.step(v), rel=1e-8)
    misses = [np.abs(tangent.step(v * (1 + h)) - model.step(v * (1 + h))).max() for h in (2e-3, 1e-3)]
    assert misses[0] / misses[1] == pytest.approx(4, rel=0.05)  # what remains is of second order


def test_a_failed_integration_raises_and_prints_nothing(tmp_path, capfd):
    with pytest.raises(ModelError, match="could not be integrated"):
        build_model(config(cstr(tmp_path))).step_jacobian(np.array([0.5, -1, 300, 350]))
    assert capfd.readouterr() == ("", "")


def test_the_unstable_reactor_has_its_published_poles(tmp_path):
    poles = Engine(config(cstr(tmp_path))).dynamics.poles
    assert np.sort(np.log(poles.real) / 0.05) == pytest.approx([-0.45, 2.83], abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("import numpy as np", "import numpie", ["line 2", "numpie"]),
        ("import numpy as np", "raise SystemExit", ["line 2", "SystemExit"]),
        ("def output(x, u, d, p):", "def output(x, u, d, p)", ["line 7", "SyntaxError"]),
        ("u.inflow", "u.inflw", ["line 5", "did you mean 'inflow'"]),
        ("x.volume / p.area}", "x[0]}", ["line 8", "by name, such as volume"]),
        ("def output(x, u, d, p)", "def output(x)", ["output(x, u, d, p)"]),
        ("p.valve *", "1 / 0 *", ["line 5", "ZeroDivisionError"]),
        ('{"level"', '{"height"', ["must return a dict with the keys ['level']"]),
        ("def derivative", "def rate", ["define output(x, u, d, p), and either derivative"]),
        ("np.sqrt(x", "np.sqrt(-x", ["not finite", "model.states"]),
        ('"level": x.volume / p.area', '"level": [1, 2]', ["model.py"]),
    ],
)
def test_a_broken_model_file_is_explained(tmp_path, old, new, words):
    with pytest.raises(InputError) as refusal:
        build_model(config(tank(tmp_path, TANK.replace(old, new))))
    assert all(word in str(refusal.value) for word in [*words, "model.py"])
