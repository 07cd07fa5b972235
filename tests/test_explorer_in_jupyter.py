"""The explorer answers in a real kernel, whatever it is doing."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbformat.sign import NotebookNotary

from tests.frontend import Page

NOTEBOOK = Path(__file__).parent.parent / "notebooks" / "3-explorer.ipynb"
SMALL = 'Explorer(["mmse-sia", "pocis"], bits=4, code="none", snr="0,4,8", max_frames=20)'
ENDLESS = 'Explorer(["mmse-sia"], bits=4, code="none", snr="0,4", max_frames=10**9, target_errors=0)'
POINTS = "print(sorted(explorer.results.to_dataframe().snr_db))"
STUCK = """
import threading, ncsim
entered, free = threading.Event(), threading.Event()

class Stuck(ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        entered.set()
        free.wait()
        return log_prior
"""


@pytest.fixture(scope="module")
def manager():
    manager = KernelManager()
    manager.start_kernel()
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.fixture
def page(manager, tmp_path):
    page = Page(manager)
    assert page.run(f"import os\nos.chdir({str(tmp_path)!r})\nfrom ncsim.explorer import Explorer") == ""
    yield page
    page.run("explorer.stop()\nexplorer.wait();")
    page.client.stop_channels()


def show(page, explorer, cell=None):
    assert page.run(f"explorer = {explorer}\nexplorer", cell) == ""


def run(page, until="Done"):
    page.click("Run")
    return page.hear(until)


def stop(page):
    page.click("Stop")
    page.hear("Stopped")
    assert any("Stopping" in status for status in page.said[:-1])
    assert (page["Run"]["disabled"], page["Stop"]["disabled"]) == (False, True)


def test_stop_ends_run_all_cells(page):
    cells = [cell.source for cell in nbformat.read(NOTEBOOK, as_version=4).cells if cell.cell_type == "code"]
    requests = [page.submit(code) for code in ["FRAMES = 10**9", *cells[1:]]]
    page.hear("Running")
    stop(page)
    assert [page.output(request) for request in requests] == [""] * len(cells)


def test_stop_is_heard_while_another_cell_holds_the_kernel(page):
    show(page, ENDLESS)
    run(page, until="frames")
    request = page.submit(
        "import time\nprint('begun', flush=True)\nwhile explorer.run_button.disabled: time.sleep(0.02)"
    )
    page.begin(request)
    stop(page)
    assert page.output(request) == "begun"


def test_stop_ends_exact_detection_within_its_first_frame(page):
    show(page, 'Explorer(["exact"], users=4, bits=6, info_bits=6144, snr=0)')
    page.click("Run")
    detecting = (
        "any(f.f_code.co_name == '__call__' and 'machine' in f.f_code.co_filename for f in frames().values())"
    )
    page.run(
        f"from sys import _current_frames as frames\nimport time\nwhile not {detecting}: time.sleep(0.02)"
    )
    stop(page)
    assert page.run("print(len(explorer.wait().curves))") == "0"


def test_a_part_that_hangs_holds_neither_the_menus_nor_stop(page):
    page.run(STUCK)
    show(page, 'Explorer(["mmse-sia", Stuck], bits=2, code="none", snr=0, max_frames=2)')
    page.set("Stuck", True)
    assert page.run("print(entered.wait(200))") == "True"
    run(page, until="Waiting for a step")
    stop(page)
    page.run("free.set()")
    run(page)
    assert page["Curve"]["_options_labels"] == ["MMSE-SIA", "Stuck"]


@pytest.mark.parametrize(
    "busy",
    [
        "",
        "import asyncio\nwhile True: await asyncio.sleep(0.02)",
        "explorer.wait()",
        "import time; time.sleep(1e4)",
    ],
)
def test_an_interrupt_stops_the_run_whatever_the_kernel_does(page, manager, busy):
    show(page, ENDLESS)
    run(page, until="frames")
    request = page.submit(f"print('begun', flush=True)\n{busy}")
    page.begin(request) if busy else page.output(request)
    page.said.clear()
    page.hear("frames")  # By now the cell waits, or the kernel is idle.
    manager.interrupt_kernel()
    page.hear("Stopped")
    assert bool(re.search("KeyboardInterrupt|CancelledError", page.output(request))) == bool(busy)


def test_after_a_reload_the_cell_gives_back_its_run_and_other_arguments_end_it(page, manager):
    show(page, ENDLESS, cell="one")
    run(page, until="frames")
    reloaded = Page(manager)
    reloaded.restore(page.shown)
    show(reloaded, ENDLESS, cell="one")
    assert reloaded.shown == page.shown
    reloaded.wait(lambda: reloaded["Curve"]["_options_labels"] == ["MMSE-SIA"])
    stop(reloaded)

    run(reloaded, until="frames")
    reloaded.run("first = explorer")
    show(reloaded, ENDLESS, cell="another")
    assert (reloaded.shown != page.shown, reloaded.run("print(first.run_button.disabled)")) == (True, "True")
    show(reloaded, SMALL, cell="one")
    assert reloaded.run("print(first.wait().complete)") == "False"
    reloaded.client.stop_channels()


def test_the_notebook_is_trusted_as_it_comes_so_that_its_widget_outlasts_a_reload():
    notary = NotebookNotary(db_file=":memory:", secret=b"none")
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    assert notary.check_cells(notebook)
    assert not any("![" in cell.source for cell in notebook.cells)  # A screenshot would pass for the widget.


def test_a_search_for_points_waits_for_run_and_can_be_stopped(page):
    show(page, 'Explorer(["mmse-sia"], bits=11, coherence_time=16)')
    page.set("Constellation", "optimized")
    page.hear("Press Run")
    assert not any("Packing" in status for status in page.said)
    assert re.search(r"0 of \d+ steps done", run(page, until="steps"))
    stop(page)


def test_save_refuses_empty_axes_and_a_double_click_makes_one_folder(page, tmp_path):
    show(page, SMALL)
    run(page)
    page.set("Metric", "gmi")
    page.click("Save")
    refusal = page.hear("no curve has the GMI")
    assert "border-left" in refusal
    assert "color" not in refusal  # The theme's own is readable in the dark too.
    assert os.listdir(tmp_path) == []
    page.set("Metric", "ser")
    page.click("Save", times=2)
    page.hear("already")
    assert os.listdir(tmp_path / "results") == ["figure-1"]


def test_cleared_points_stay_away_and_one_curve_can_be_removed(page):
    show(page, SMALL)
    run(page)
    page.click("Clear")
    page.set("SNR, dB", "4,6")
    page.hear("Press Run")
    run(page)
    assert page.run(POINTS) == "[4.0, 6.0]"

    page.set("POCIS", True)
    run(page)
    page.set("Curve", "MMSE-SIA")
    page.click("Remove")
    page.hear("Press Run")
    assert page["Curve"]["_options_labels"] == ["POCIS"]
    assert page.run("print(explorer.results.labels)") == "['POCIS']"


def test_it_says_why_a_curve_ends_and_how_to_write_a_list(page):
    show(page, 'Explorer(["mmse-sia"], users=1, antennas=32, bits=2, code="none", max_frames=2)')
    page.set("SNR, dB", "0 2 4")
    page.hear("write 0,2,4")
    page.set("SNR, dB", "0:1:6")
    assert "MMSE-SIA ends at an SNR of 0 dB, where it has no errors in 2 frames" in run(page)
