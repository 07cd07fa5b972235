"""Long work ends at its checkpoints, and leaves nothing half done."""

import itertools

import numpy as np
import pytest

import ncsim
from ncsim import campaign
from ncsim.campaign.reporting.loads import limits_of
from ncsim.constellations.annealing import anneal
from ncsim.constellations.labelling import relabel
from ncsim.kernels.simd import parallel
from ncsim.support import notices, stopping


def stopped_at(number):
    passed = itertools.count()

    def attend(doing):
        if next(passed) >= number:
            raise stopping.Stopped

    return stopping.attended(attend)


@pytest.mark.parametrize("brisk", [False, True])
def test_the_threads_of_a_kernel_stop_between_slices(brisk):
    slices = []
    with stopped_at(3), pytest.raises(stopping.Stopped):
        parallel.share(slices.append, 8000, 8, 1, 2**30, brisk)
    assert len(slices) == 3


def test_each_stage_of_a_packing_can_be_stopped_and_nothing_is_cached(tmp_path, monkeypatch):
    points = ncsim.cube_split(4, 4).points[0]
    for stage in (lambda: anneal(points, [0.01], 100), lambda: relabel(points, np.random.default_rng(0))):
        with stopped_at(2), pytest.raises(stopping.Stopped):
            stage()
    monkeypatch.setenv("NCSIM_CACHE_DIR", str(tmp_path))
    with stopped_at(20), pytest.raises(stopping.Stopped):
        ncsim.optimized(3, 3, seed=5)
    assert not list(tmp_path.iterdir())


def test_long_preparations_are_left_out_of_what_must_be_quick_but_a_stop_is_passed_on():
    (curve,) = campaign.Experiment(demapper="ep", antennas=5, info_bits=48).curves
    done = []
    for work in (
        lambda: limits_of(curve.info),
        lambda: ncsim.optimized(3, 3, cache=False),
        stopping.checkpoint,
    ):
        with stopping.if_quick():
            done.append(work())
    assert done == [None]
    with stopped_at(0), pytest.raises(stopping.Stopped), stopping.if_quick():
        stopping.checkpoint()


def test_a_run_that_is_stopped_anywhere_goes_on_to_the_same_counts():
    experiment = campaign.Experiment(demapper="mmse-sia", bits=2, code="none", snr="0,2", max_frames=4)
    whole, store = campaign.run(experiment), campaign.Store()
    for number in itertools.count():
        try:
            with stopped_at(number):
                resumed = campaign.run(experiment, store)
            break
        except stopping.Stopped:
            continue
    assert number > 2
    assert resumed.curves[0].points == whole.curves[0].points


def test_threads_may_end_their_collections_of_warnings_in_any_order():
    first, second = notices.collecting(), notices.collecting()
    first.__enter__()
    with second as texts:
        first.__exit__(None, None, None)
        with pytest.warns(UserWarning, match="kept"):
            notices.warn("kept")
    assert texts == ["kept"]
