"""The example studies, against the papers and against simulations that share no code with ours."""

import numpy as np
import pytest

from controller_service import Controller
from controller_service.config import load_config
from controller_service.simulation.comparison import Comparison
from controller_service.simulation.scores import WHOLE
from tests.runs import EXAMPLES


def study(folder, files, scenario, **options):
    place = EXAMPLES / folder
    found = Comparison(
        [place / f"{name}.toml" for name in files.split()], place / f"{scenario}.toml", **options
    )
    found.run()
    return found


def squared_errors(comparison):
    return {label: s.cvs["molecular_weight"].ise / 1.8 for label, s in comparison.means(WHOLE).items()}


def absolute_errors(comparison, period=WHOLE):
    return [cv.iae for score in comparison.means(period).values() for cv in score.cvs.values()]


def test_reactor_case_one_gives_table_1():
    sums = squared_errors(study("reactor", "npl nplpt nlp", "case1"))
    assert sums == pytest.approx({"npl": 1.8827e9, "nplpt": 1.8512e9, "nlp": 1.8512e9}, rel=0.005)
    assert sums["nplpt"] == pytest.approx(sums["nlp"], rel=0.001)


def test_linear_mpc_settles_only_near_its_tangent():
    trace = study("reactor", "linear", "case1").entrants["linear"].first
    errors = np.abs(trace.true["molecular_weight"] - trace.script.setpoints["molecular_weight"])
    assert errors[29:39].max() > 1000 and errors[69:79].max() > 5000 and errors[-1] < 50


def test_reactor_case_two_is_near_table_1():
    sums = squared_errors(study("reactor/case2", "npl nplpt", "case2", seeds=3))
    # The paper's figures are of one unknown seed, and the seeds spread by 10 %.
    assert sums == pytest.approx({"npl": 2.0045e9, "nplpt": 1.8666e9}, rel=0.1)
    assert sums["nplpt"] < sums["npl"]


def test_wood_berry_without_dead_times_has_the_order_of_table_3():
    found = study("wood-berry/tuan", "mpc1 mpc2 mpc3", "no-delays", pi=False)
    assert absolute_errors(found, "tracking") == pytest.approx(
        [11.46, 1.071, 15.35, 2.478, 49.36, 17.53], rel=0.03
    )
    assert absolute_errors(found, "rejection") == pytest.approx(
        [15.94, 2.058, 28.52, 7.841, 125.5, 353.8], rel=0.03
    )


def test_with_its_dead_times_mpc1_and_mpc2_diverge_as_printed():
    found = study("wood-berry/tuan", "mpc1 mpc2", "full", pi=False)
    assert all("ran away" in entrant.troubles[0] for entrant in found.entrants.values())


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("mpc1-filtered", [19.2, 10.7]),
        ("mpc3", [73.8, 43.0]),
        ("gentle/mpc1", [16.2, 1.3]),
        ("gentle/mpc2", [17.0, 2.6]),
        ("gentle/mpc3", [40.8, 19.7]),
    ],
)
def test_a_filter_or_a_heavier_input_weight_cures_them(file, expected):
    assert absolute_errors(study("wood-berry/tuan", file, "full", pi=False)) == pytest.approx(
        expected, rel=0.03
    )


def test_the_closed_form_is_where_algorithm_1_ends():
    file = load_config(EXAMPLES / "wood-berry/tuan/mpc1.toml")
    A, B, C = (np.array(matrix) for matrix in (file.model.A, file.model.B, file.model.C))
    controller, random = Controller(file), np.random.default_rng(0)
    x, P, u = np.zeros(4), np.eye(4), np.zeros(2)
    for _ in range(10):
        y = random.normal(size=2)
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + 0.1 * np.eye(2))
        for _ in range(10_000):
            x = x + K @ (y - C @ x)
            if np.abs(y - C @ x).max() < 1e-12:
                break
        controller.step(
            {"top": 96.25 + y[0], "bottom": 0.5 + y[1], "reflux": 1.95 + u[0], "steam": 1.71 + u[1]}
        )
        np.testing.assert_allclose(controller.save()["estimator"]["s"], x, atol=1e-6)
        u = random.normal(size=2)
        x, P = A @ x + B @ u, A @ (P - K @ C @ P) @ A.T + 1e-6 * np.eye(4)


def test_the_pm6_controller_makes_less_off_specification_paper_in_a_grade_change():
    means = study("pm6/study", "../controller", "grade-change", seeds=2).means(WHOLE)
    ours, pi = (s.cvs["basis_weight"].off_spec + s.cvs["ash"].off_spec for s in means.values())
    assert ours < pi / 2
