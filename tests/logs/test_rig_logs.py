import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from jaxrl_mpc.cases import load_case
from jaxrl_mpc.logs import LogError, read_log


def test_published_profits(rig_files):
    logs = [read_log(path, load_case("gas-lift-rig")) for path in rig_files]
    profits = [np.mean(log.outputs[:1175, :3] @ [20, 10, 30]) for log in logs]
    assert_allclose(sorted(profits), [410.6, 414.2, 417.6, 420.1], atol=0.05)
    assert all(log.notes == () for log in logs)


def test_rows_and_units(tmp_path):
    table = np.zeros((34, 2))
    table[0] = 15, 16
    rows = {2: 1, 4: 2, 6: 3, 9: 7, 11: 6, 13: 5, 18: 10, 20: -3, 22: 0, 24: 0.3}
    for row, value in (rows | {28: 0.020, 29: 0.012, 30: 0.008}).items():
        table[row - 1] = value
    savemat(tmp_path / "run.MAT", {"DATA": np.array([{"B": table}], object)}, appendmat=False)
    log = read_log(tmp_path / "run.MAT", load_case("gas-lift"))
    assert_allclose(log.inputs[0], [1, 2, 3])
    assert_allclose(log.disturbances[0], [1, 0.5, 0.25, 1.31325])
    assert_allclose(log.outputs[0], [7, 6, 5, 1.02325, 1.01025, 1.01325])


def test_other_matlab_files_are_refused(tmp_path, tank):
    path = tmp_path / "run.mat"
    savemat(path, {"x": np.ones(3)})
    with pytest.raises(LogError, match="not a log of the gas-lift rig"):
        read_log(path, load_case("gas-lift"))
    with pytest.raises(LogError, match="neither a text table"):
        read_log(path, tank)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(LogError, match="not a readable MATLAB file"):
        read_log(path, load_case("gas-lift"))
