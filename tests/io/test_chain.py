import numpy as np
import pytest

from lensblend.errors import InputError
from lensblend.io.tables.chain import read_chain
from lensblend.lensing.magnification import magnification

LENS = {"t_0": [7900.1, 7900.2], "u_0": [0.1, 0.2], "t_E": [10.0, 100.0]}


def read(tmp_path, text, names=None):
    (path := tmp_path / "chain.txt").write_text(text)
    return read_chain(path, names)


def assert_is(chain, wanted):
    assert chain.samples.keys() == wanted.keys()
    for name, values in wanted.items():
        assert chain.samples[name] == pytest.approx(values)


@pytest.mark.parametrize(
    "text",
    [
        "t_0,u_0,t_E,ln_prob\n7900.1,0.1,10,-5\n7900.2,0.2,100,-6\n",
        "# t0 u0 log_tE fsource_I\n7900.1 0.1 1 50\n7900.2 0.2 2 60\n",
        "t_0;t_eff;t_E\n7900.1;1;10\n7900.2;20;100\n",
        "t_0,u_0,t_eff\n7900.1,0.1,1\n7900.2,0.2,20\n",
        "t_0,u_0,t_E,log_tE\n7900.1,0.1,10,1\n7900.2,0.2,100,2\n",
    ],
)
def test_the_usual_names_are_understood(tmp_path, text):
    chain = read(tmp_path, text)
    assert_is(chain, LENS)
    assert chain.weights is None


@pytest.mark.parametrize(("name", "values"), [("weight", (1, 3)), ("logwt", (-900, np.log(3) - 900))])
def test_weights_may_be_logarithms(tmp_path, name, values):
    weights = read(tmp_path, f"t_E,{name}\n10,{values[0]}\n20,{values[1]}\n").weights
    assert weights[1] / weights[0] == pytest.approx(3)


def test_numpys_files_are_read(tmp_path):
    rows = np.transpose(list(LENS.values()))
    np.save(tmp_path / "plain.npy", rows[:, None, :])
    np.save(tmp_path / "named.npy", np.rec.fromarrays(rows.T, names=list(LENS)))
    np.savez(tmp_path / "archive.npz", **LENS)
    assert_is(read_chain(tmp_path / "plain.npy", list(LENS)), LENS)
    assert_is(read_chain(tmp_path / "named.npy"), LENS)
    assert_is(read_chain(tmp_path / "archive.npz"), LENS)


def test_pylimas_binary_has_pylimas_magnifications(tmp_path):
    pytest.importorskip("pyLIMA")
    from pyLIMA import event, telescopes
    from pyLIMA.models import PSBL_model

    times = 2457900 + np.linspace(-60, 60, 30)
    theirs = event.Event(ra=269.5, dec=-29.0)
    curve = np.column_stack([times, np.full(30, 100.0), np.ones(30)])
    names = {"lightcurve_names": ["time", "flux", "err_flux"], "lightcurve_units": ["JD", "", ""]}
    theirs.telescopes.append(telescopes.Telescope("I", lightcurve=curve, **names))
    model = PSBL_model.PSBLmodel(theirs, parallax=["Annual", 2457900.0])
    row = [2457900.0, 0.1, 40.0, 0.7, 0.3, 1.0, 0.3, -0.2]
    wanted = model.model_magnification(theirs.telescopes[0], model.compute_pyLIMA_parameters(row))

    header = ",".join(list(model.model_dictionnary)[: len(row)])
    lens = {name: values[0] for name, values in read(tmp_path, f"{header}\n{str(row)[1:-1]}\n").samples.items()}
    assert magnification(times, lens, coordinates=(269.5, -29.0)) == pytest.approx(wanted, rel=0.002)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("7900.1 0.1 10\n7900.2 0.2 20\n", "Add a header"),
        ("t_E,tE\n1,2\n3,4\n", "twice"),
        ("t_E,u_0\n1,0.1\nnan,0.2\n", "sample 2"),
        ("t_E,alpha\n1,2.1\n2,2.2\n", "alpha_deg or alpha_rad"),
        ("t_E,ds_dt\n1,0.1\n2,0.2\n", "ds_dt"),
        ("t_E,pi_E\n1,0.1\n2,0.2\n", "pi_E_N and pi_E_E"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
