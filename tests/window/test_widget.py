import gc
import threading
import time
import weakref
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import tifffile

pytest.importorskip("qtpy.QtWidgets", reason="needs Qt and its system libraries", exc_type=ImportError)

from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QFileDialog, QLineEdit
from scenes import bead, blurred_spots, difference, gaussian, photograph

from napari_probe import Optics, deblur, deblur_files, load_settings
from napari_probe.estimate.figures import resolution
from napari_probe.layers import drawing
from napari_probe.plugin.inspector import FLIP_KEY
from napari_probe.plugin.tasks import time_left
from napari_probe.plugin.widget import ProbeWidget
from napari_probe.psf.carried import models_of, with_models


def names(viewer, visible=False):
    return [layer.name for layer in viewer.layers if layer.visible or not visible]


def fill(widget, **values):
    for name, value in values.items():
        getattr(widget.form, name).value = value


@pytest.fixture
def three(viewer, widget, press):
    """A finished run of three iterations."""
    viewer.add_image(photograph(gaussian(2, 2), 0.001, 160)[0], name="a")
    fill(widget, restorer="inverse", regularization="0,05", iterations="3")
    press(widget.deblur)
    return widget.inspector


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """Name the file that each dialog picks."""

    def answer(name):
        for method in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, method, lambda *_: (str(tmp_path / name), ""))

    return answer


@pytest.fixture
def slow(viewer, widget):
    """A lazy layer whose reads, but for napari's own, wait until the test lets them."""
    gate, reading = threading.Event(), threading.Event()

    def wait(block):
        if threading.current_thread() is not threading.main_thread() and armed:
            reading.set()
            gate.wait(30)
        return block

    armed = []
    viewer.add_image(
        da.from_array(blurred_spots()[0], (1, 64, 64)).map_blocks(wait, dtype="f4"),
        name="slow",
        contrast_limits=(0, 2000),
    )
    armed.append(True)
    widget.deblur.native.click()
    assert reading.wait(30)
    yield gate
    gate.set()


def test_one_press_deblurs_the_sample(viewer, widget, press):
    (layer,) = viewer.open_sample("napari-probe", "widefield_stack")
    assert (widget.form.spacing.value, widget.form.axes.value) == ("0.25 0.1 0.1", "ZYX")
    before = viewer.screenshot(flash=False)
    press(widget.deblur)
    assert {"cell PROBE 1", "cell PROBE 2", "cell kernel 1", "cell kernel 2"} <= set(names(viewer))
    assert {"cell PROBE 2", "cell kernel 2"} <= set(names(viewer, visible=True))
    output = viewer.layers["cell PROBE 2"].data
    assert resolution(output) < resolution(layer.data.astype("f4"))
    assert np.mean(output[20] > 0.1 * output[20].max()) < np.mean(layer.data[20] > 0.1 * layer.data[20].max()) / 3
    assert not np.array_equal(viewer.screenshot(flash=False), before)
    assert "Widefield" in widget.inspector.findings.value
    assert widget.status.value.endswith(".")


def test_the_first_view_is_small_and_all_of_it_fits_the_dock(viewer, widget, three):
    controls = [each for kind in (QAbstractButton, QComboBox, QLineEdit) for each in widget.native.findChildren(kind)]
    assert all(control.toolTip() for control in controls)
    assert [name for name, fold in widget.folds.items() if fold.heading.isChecked()] == ["results"]
    viewer.layers[0].name = "a very long name " * 10
    three.spectra.value = True
    for theme in ("light", "dark"):
        viewer.theme = theme
        for fold in widget.folds.values():
            fold.heading.setChecked(True)
            assert fold.minimumSizeHint().width() <= 320
        assert not widget.native.grab().isNull()
    assert widget.native.minimumSizeHint().width() <= 350
    assert widget.native.minimumSizeHint().height() <= 400


def test_stepping_flipping_and_keeping(viewer, three):
    three.iteration.value = 2
    assert names(viewer, visible=True) == ["a PROBE 2", "a kernel 2"]
    flip = next(action for key, action in viewer.keymap.items() if str(key) == FLIP_KEY)
    limits = viewer.layers["a PROBE 2"].contrast_limits
    flip(viewer)
    assert names(viewer, visible=True) == ["a", "a kernel 2"]
    viewer.layers["a"].contrast_limits = (0, 0.4)
    flip(viewer)
    assert viewer.layers["a PROBE 2"].contrast_limits[1] == pytest.approx(0.45 * limits[1], rel=0.2)
    three.keep.native.click()
    assert names(viewer) == ["a", "a PROBE 2", "a kernel 2"]


def test_continuing_folds_the_earlier_run_which_can_come_back(viewer, widget, three, press):
    three.iteration.value = 1
    fill(widget, restorer="tv", regularization="", iterations="1")
    press(three.resume)
    assert names(viewer) == ["a", "a PROBE 1", "a (run 2) PROBE 2", "a (run 2) kernel 2"]
    assert viewer.layers[-2].metadata["probe"]["reports"][0].restorer == "tv"
    three.run.value = three.run.choices[0]
    assert len(viewer.layers) == 8
    assert names(viewer, visible=True) == ["a PROBE 1", "a kernel 1"]


def test_the_copied_call_repeats_the_run(viewer, three):
    three.copy.native.click()
    expected = viewer.layers["a PROBE 3"].data
    exec(QApplication.clipboard().text(), {"viewer": viewer})
    np.testing.assert_array_equal(viewer.layers["a (run 2) PROBE 3"].data, expected)


def test_what_is_unexplained_is_small(viewer, three, press):
    press(three.unexplained)
    assert 0 < viewer.layers["a unexplained 3"].data[10:-10, 10:-10].std() < viewer.layers["a"].data.std() / 20


def test_a_preview_replaces_the_last_and_lends_its_psf(viewer, widget, press):
    layer = viewer.add_image(blurred_spots((200, 240))[0], name="a", scale=(2, 2))
    press(widget.preview)
    widget.region.value = viewer.add_shapes([np.array([[40, 60], [40, 260], [240, 260], [240, 60]])], name="box")
    press(widget.preview)
    assert names(viewer) == ["a", "box", "a preview"]
    preview = viewer.layers["a preview"]
    assert preview.data.shape == (101, 101)
    np.testing.assert_allclose(preview.data_to_world((0, 0)), layer.data_to_world((20, 30)))
    widget.reuse.value = True
    press(widget.deblur)
    assert difference(viewer.layers["a kernel 1"].data, preview.metadata["probe"]["psf"]) < 1e-3


def test_a_rectangle_says_where_to_estimate(viewer, widget, press, plane):
    viewer.add_image(plane, name="a")
    fill(widget, estimate_in=viewer.add_shapes([np.array([[0, 0], [0, 63], [63, 63], [63, 0]])]))
    press(widget.deblur)
    np.testing.assert_array_equal(
        viewer.layers["a PROBE 1"].data, deblur(plane, estimate_in=((0, 64), (0, 64))).iterations[0].image
    )


def test_channels_go_together_with_their_own_optics_and_warnings(viewer, widget, press, plane):
    for name, wavelength in (("blue", 450), ("red", 620)):
        viewer.add_image(
            plane, name=name, scale=(0.4, 0.4), metadata={"optics": Optics(na=1.2, wavelength_nm=wavelength)}
        )
    assert widget.form.wavelength_nm.value == "450"
    widget.channels.value = True
    fill(widget, blur="gaussian")
    with pytest.warns(UserWarning, match="undersampled"):
        press(widget.deblur)
    assert names(viewer, visible=True) == ["blue PROBE 1", "blue kernel 1", "red PROBE 1", "red kernel 1"]
    assert viewer.layers["red kernel 1"].extent.world[0, 1] > viewer.layers["blue kernel 1"].extent.world[1, 1]
    assert widget.warnings.value.count("undersampled") == 1


def test_beads_become_the_psf(viewer, widget, press, plane):
    viewer.add_image(plane, name="a")
    fill(widget, psf=viewer.add_image(bead((40, 40), (20, 18), (1.6, 1.6)), name="beads"))
    press(widget.distil)
    assert widget.form.psf.value.name == "beads PSF"
    press(widget.deblur)
    assert viewer.layers["a PROBE 1"].metadata["probe"]["reports"][0].blur == "measured"


def test_settings_and_psf_are_saved_for_scripts(viewer, widget, three, tmp_path, answer):
    answer("a.json")
    widget.save.native.click()
    assert load_settings(tmp_path / "a.json") == {
        "axes": "YX",
        "restorer": "inverse",
        "regularization": 0.05,
        "iterations": 3,
    }
    fill(widget, restorer="tv", iterations="", kernel_size="9")
    widget.load.native.click()
    assert widget.form.options() == load_settings(tmp_path / "a.json")
    answer("psf.ome.tif")
    three.save_psf.native.click()
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "psf.ome.tif"), viewer.layers["a PROBE 3"].metadata["probe"]["psf"]
    )


def test_the_model_of_a_psf_survives_each_way_back_into_the_form(
    viewer, widget, press, plane, answer, tmp_path, monkeypatch
):
    def iterate(image, progress, **options):
        (first,) = deblur(
            image, **options | {"psf": gaussian(1.6, 1.6), "restorer": "wiener", "iterations": 1}
        ).iterations
        given.append(models_of(options.get("psf")))
        yield replace(first, psf=with_models(first.psf, [model]))
        return "Done."

    def form_psf():
        options = widget.form.options()
        return models_of(options["psf"]), options["psf"].shape, options["psf_spacing"]

    model, given = {"version": 1, "na": 1.1}, []
    monkeypatch.setattr(drawing, "iterate", iterate)
    viewer.add_image(plane, name="a", scale=(0.1, 0.1))
    press(widget.deblur)
    expected = ((model,), viewer.layers["a PROBE 1"].metadata["probe"]["psf"].shape, pytest.approx((0.1, 0.1)))
    fill(widget, psf=viewer.layers["a kernel 1"])
    assert form_psf() == expected
    answer("psf.ome.tif")
    widget.inspector.save_psf.native.click()
    fill(widget, psf=viewer.open(tmp_path / "psf.ome.tif", plugin="napari-probe")[0])
    assert form_psf() == expected
    answer("a.json")
    widget.save.native.click()
    widget.load.native.click()
    assert (widget.form.psf.value.name, form_psf()) == ("a PSF", expected)
    press(widget.deblur)
    widget.inspector.copy.native.click()
    exec(QApplication.clipboard().text(), {"viewer": viewer})
    assert given == [(), (model,), (model,)]
    widget.form.psf.value.data[0, 0] += 1
    assert form_psf()[0] == ()


def test_typed_optics_hold_for_all_channels_and_files_and_the_rest_is_their_own(viewer, widget, press, plane, tmp_path):
    for name, modality in (("a", "confocal"), ("b", "two-photon")):
        viewer.add_image(plane, name=name, metadata={"optics": Optics(na=1.2, modality=modality)})
    assert widget.form.modality.value == "confocal"
    widget.channels.value = True
    fill(widget, specimen_index="1.4", blur="gaussian", restorer="wiener", iterations="1")
    press(widget.deblur)
    widget.inspector.copy.native.click()
    for line, modality in zip(
        QApplication.clipboard().text().splitlines()[2:], ("confocal", "two-photon"), strict=True
    ):
        assert repr(Optics(na=1.2, specimen_index=1.4, modality=modality)) in line
    tifffile.imwrite(tmp_path / "a.tif", plane)
    widget.folder.value, widget.out_dir.value = tmp_path, tmp_path / "out"
    fill(widget, modality="light-sheet")
    press(widget.batch)
    assert load_settings(tmp_path / "out/a_probe.json")["optics"] == [
        Optics(specimen_index=1.4, modality="light-sheet")
    ]


def test_a_batch_runs_with_the_present_settings(widget, press, plane, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", plane)
    widget.folder.value, widget.out_dir.value = tmp_path, tmp_path / "out"
    fill(widget, restorer="wiener")
    press(widget.batch)
    assert widget.status.value.startswith("1 of 1")
    assert deblur_files(tmp_path, tmp_path / "out", restorer="wiener").outcomes[0].status == "skipped"


@pytest.mark.parametrize(
    ("image", "values", "cause"),
    [
        (None, {}, "Open an image"),
        (np.ones((5, 5)), {}, "too small"),
        (np.ones((32, 32), bool), {}, "bool"),
        (np.ones((32, 32)), {"spacing": "0 0"}, "spacing"),
        (np.ones((32, 32)), {"axes": "ZYX"}, "such as"),
        (np.ones((32, 32)), {"wavelength_nm": "0.52"}, "200 to 2000"),
        (np.ones((32, 32)), {"iterations": "many"}, "whole numbers"),
        (np.ones((32, 32)), {}, "flat"),
    ],
)
def test_trouble_is_a_message(viewer, widget, press, image, values, cause, monkeypatch):
    monkeypatch.setattr("napari_probe.plugin.panel.show_error", lambda sentence: None)
    if image is not None:
        viewer.add_image(image)
    fill(widget, **values)
    press(widget.deblur)
    assert cause in widget.status.value


def test_the_window_responds_while_a_slow_layer_is_read_and_cancel_ends_it(viewer, widget, slow, qtbot):
    qtbot.wait(100)
    assert widget.cancel.native.isVisible()
    widget.cancel.native.click()
    qtbot.wait(250)
    slow.set()
    qtbot.waitUntil(lambda: widget.deblur.enabled, timeout=30_000)
    assert widget.status.value.startswith("Cancelled")
    assert names(viewer) == ["slow"]


def test_cancel_keeps_finished_iterations(viewer, widget, press, stack):
    viewer.add_image(stack, name="a")
    fill(widget, iterations="100")
    viewer.layers.events.inserted.connect(lambda _: widget.cancel.native.click())
    press(widget.deblur)
    assert widget.status.value.startswith("Cancelled")
    assert names(viewer)[:3] == ["a", "a PROBE 1", "a kernel 1"]


def test_deleting_the_layer_ends_the_run(viewer, widget, slow, qtbot):
    viewer.layers.clear()
    slow.set()
    qtbot.waitUntil(lambda: widget.deblur.enabled, timeout=30_000)
    assert names(viewer) == []


def test_closing_the_viewer_ends_the_run(viewer, slow):
    (thread,) = (each for each in threading.enumerate() if each.name == "probe-widget")
    viewer.close()
    time.sleep(0.25)
    slow.set()
    thread.join(30)
    assert not thread.is_alive()


def test_a_closed_widget_is_freed(viewer, plane, qtbot):
    viewer.add_image(plane)
    widget = ProbeWidget(viewer)
    widget.deblur.native.click()
    qtbot.waitUntil(lambda: widget.deblur.enabled, timeout=60_000)  # noqa: F821
    alive = weakref.ref(widget)
    widget.native.deleteLater()
    del widget
    qtbot.wait(50)
    gc.collect()
    assert alive() is None
    viewer.add_image(plane)


def test_the_time_left_is_said_once_it_can_be_told():
    assert [time_left(*each) for each in ((1, 0.5), (10, 0.01))] == ["", ""]
    assert [time_left(*each) for each in ((10, 0.25), (60, 0.1))] == [", about 30 s left", ", about 9 min left"]
