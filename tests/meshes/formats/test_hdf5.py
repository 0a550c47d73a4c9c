"""HDF5 files load while the user's script has them open."""

import h5py
import mesh_samples as samples
import output_samples
import pytest

import mcsflow as mf


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_mesh_that_is_open_elsewhere_loads(tmp_path, mode):
    samples.write_dolfin_h5(tmp_path / "box.h5")
    with h5py.File(tmp_path / "box.h5", mode):
        samples.assert_is_the_box(samples.read_quietly(tmp_path / "box.h5"))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_flow_that_is_open_elsewhere_loads(tmp_path, mode):
    flow = output_samples.linear()
    flow.save(tmp_path / "flow.h5")
    with h5py.File(tmp_path / "flow.h5", mode) as file:
        assert mf.load_flow(tmp_path / "flow.h5").at((1, 0.5, 1)) == pytest.approx(
            flow.at((1, 0.5, 1))
        )
        assert file["mesh/cells"].shape == (12, 4)
