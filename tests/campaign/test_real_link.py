"""Campaigns on ncsim's own link, in this process."""

import numpy as np
import pytest
from scipy import special

import ncsim
from ncsim import metrics
from ncsim.campaign import Experiment, run
from ncsim.campaign.running import simulator
from ncsim.campaign.running.schedule import Unit
from ncsim.support.checks import InputError
from tests.campaign.stand_in import counts

SMALL = {"bits": 3, "code": "none", "demapper": "ep", "snr": 2, "max_frames": 3, "target_errors": 0}


def table(**changes):
    return run(Experiment(**SMALL | changes)).to_dataframe()


def own_link(constellation, correlation, demapper=None, code=None):
    demapper = demapper or ncsim.EPDemapper(constellation, correlation)
    return ncsim.Link(ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper, code)


def test_counts_and_rates_are_those_of_the_link_and_skip_padding():
    (row,) = table(bits="2,3,4", metrics="gmi,bit-gmi").itertuples()
    constellation = ncsim.precoded([ncsim.cube_split(4, bits) for bits in (2, 3, 4)])
    link = own_link(constellation, ncsim.uncorrelated(3, 4))
    sent = link.simulate(3, 2.0, stream=simulator.stream_of(2.0), posteriors=True)
    assert (row.bits, row.symbols, row.packets) == (3 * 100 * 9, 3 * 100 * 3, 9)
    assert row.bit_errors == np.sum(sent.b != sent.b_hat) > 0
    assert row.symbol_errors == np.sum(sent.indices != sent.indices_hat)

    scaled, indices = row.gmi_s * np.asarray(sent.log_posterior, float), np.asarray(sent.indices)
    of_sent = np.take_along_axis(special.log_softmax(scaled, axis=-1), indices[..., None], -1)
    assert row.gmi == pytest.approx((9 + 3 * of_sent.mean() / np.log(2)) / 6, abs=1e-3)
    assert 0 < row.bit_gmi < 9 / 6


def test_two_orthogonal_symbols_have_their_known_error_rate(tmp_path):
    np.save(tmp_path / "two.npy", np.eye(2)[None])
    sizes = {"constellation": tmp_path / "two.npy", "bits": None, "users": 1, "antennas": 1}
    (row,) = table(**sizes, demapper="exact", max_frames=200).itertuples()
    truth = 1 / (2 + 2 * 10**0.2)
    assert row.ser == pytest.approx(truth, abs=4 * np.sqrt(truth * (1 - truth) / row.symbols))


def test_rates_are_ordered_and_reach_their_limit():
    rows = table(demapper="mmse-sia,exact", metrics="gmi,rate,bit-gmi", snr="0,30", max_frames=6)
    low, high = rows[rows.snr_db == 0].set_index("demapper"), rows[rows.snr_db == 30].set_index("demapper")
    assert (low.gmi_low < low.rate_high["exact"]).all()
    assert low.bit_gmi["exact"] < low.gmi["exact"] < low.rate["exact"] < 1.4
    assert np.isnan(low.rate["mmse-sia"])
    np.testing.assert_allclose(
        high.loc["exact", ["gmi", "bit_gmi", "rate"]].astype(float), 3 * 3 / 6, atol=0.01
    )
    assert (high.gmi_low < high.gmi_high).all()


def test_total_variation_follows_the_iterations():
    (row,) = table(demapper="ep(num_iter=2, damping=[0.5,0.9])", metrics="tv").itertuples()
    constellation, correlation = ncsim.precoded(ncsim.cube_split(4, 3), 3), ncsim.uncorrelated(3, 4)
    first = ncsim.EPDemapper(constellation, correlation, num_iter=1, damping=0.5, output="symbol")
    exact = ncsim.ExactDemapper(constellation, correlation, output="symbol")
    sent = own_link(constellation, correlation, first).simulate(3, 2.0, stream=simulator.stream_of(2.0))
    expected = metrics.total_variation(first(sent.y, sent.no), exact(sent.y, sent.no)).mean()
    assert row.tv_1 == pytest.approx(expected, rel=1e-4)
    assert row.tv == row.tv_2 < row.tv_1


def test_draws_take_turns_and_any_split_gives_the_same_frames():
    job = Experiment(**SMALL, fading="correlated", draws=2).curves[0].job

    def errors(first, frames):
        return simulator.simulate_unit(job, Unit(job.info.key, 2.0, first, frames)).samples["symbol_errors"]

    whole = errors(0, 6)
    np.testing.assert_array_equal(whole, np.concatenate([errors(0, 2), errors(2, 4)]))
    sent = own_link(job.constellation, job.correlations[1]).simulate(
        3, 2.0, stream=simulator.stream_of(2.0, 1)
    )
    np.testing.assert_array_equal(whole[1::2], np.sum(sent.indices != sent.indices_hat, axis=(1, 2)))


def test_demappers_share_their_draws_and_points_do_not():
    rows = table(demapper="ep,epak(num_exact_iter=6)", snr="2,2.000001", precision="double")
    assert rows.bit_errors[:2].tolist() == rows.bit_errors[2:].tolist()
    assert rows.bit_errors[0] != rows.bit_errors[1] or rows.symbol_errors[0] != rows.symbol_errors[1]


def test_links_are_built_once(monkeypatch):
    first = run(Experiment(**SMALL))
    monkeypatch.setattr(simulator, "build_link", None)
    assert counts(run(Experiment(**SMALL))) == counts(first)


def test_a_size_without_bits_and_a_hard_demapper_give_symbol_errors(tmp_path):
    np.save(tmp_path / "five.npy", ncsim.cube_split(4, 3).points[0, :5])
    rows = table(
        constellation=tmp_path / "five.npy", bits=None, demapper="exact,exact(joint=true)", metrics="gmi"
    )
    assert rows.ber.isna().all()
    assert (rows.bits == 0).all()
    assert rows.ser.between(0.001, 0.3).all()
    assert rows.gmi.isna().tolist() == [False, True]


def test_every_link_setting_reaches_the_link():
    def link(**changes):
        return simulator.build_link(Experiment(demapper="ep(num_iter=2)", bits=3, **changes).curves[0].job)

    turbo = link(info_bits=40, decoder="compiled", decoder_iter=3, passes=2, seed=7, precision="double")
    assert (turbo.code.k, turbo.code.num_iter, turbo.code.get_config()["decoder"]) == (40, 3, "compiled")
    assert (turbo.num_passes, turbo.seed, turbo.demapper.options["num_iter"]) == (2, 7, 2)
    assert {part.precision for part in (turbo.mapper, turbo.channel, turbo.demapper, turbo.code)} == {
        "double"
    }
    assert (turbo.extrinsic_scale, link(info_bits=40, extrinsic_scale="0.8").extrinsic_scale) == (1, 0.8)
    ldpc = link(code="ldpc", info_bits=100, codeword_bits=250, backend="tensorflow")
    assert (ldpc.code.k, ldpc.code.n, ldpc.code.num_iter, ldpc.demapper.backend) == (
        100,
        250,
        20,
        "tensorflow",
    )


def test_a_coded_point_counts_only_the_frames_of_its_budget():
    coded = {"code": "turbo", "info_bits": 40, "max_frames": 11}
    (row,) = table(**coded, snr=-8).itertuples()
    code = ncsim.TurboCode(40)
    link = own_link(ncsim.precoded(ncsim.cube_split(4, 3), 3), ncsim.uncorrelated(3, 4), code=code)
    sent = link.simulate(11, -8.0, stream=simulator.stream_of(-8.0))
    assert (row.bits, row.bit_errors) == (11 * 120, np.sum(sent.b != sent.b_hat))
    assert row.packet_errors == np.any(sent.b != sent.b_hat, axis=2).sum() > 0


def test_a_class_runs_as_a_demapper_and_anything_else_is_refused():
    class Guess(ncsim.Demapper):
        def log_posterior(self, y, no, log_prior):
            return log_prior

    (row,) = table(demapper=Guess, metrics="gmi").itertuples()
    assert row.label == "Guess"
    assert row.ser == pytest.approx(7 / 8, abs=4 * np.sqrt(7 / 64 / row.symbols))
    assert row.gmi == pytest.approx(0, abs=1e-6)
    with pytest.raises(InputError, match=r"no subclass of ncsim\.Demapper"):
        table(demapper="json:JSONDecoder")


def test_an_edited_module_runs_as_edited(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = """import ncsim
class Biased(ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        return log_prior + {}
"""
    errors = []
    for bias in ([9.0] + [0] * 7, [0.0] * 7 + [9]):
        (tmp_path / "edited_detector.py").write_text(source.format(bias))
        errors += table(demapper="edited_detector:Biased").bit_errors.tolist()
    assert sum(errors) == 3 * 100 * 9  # One always says 000 and the other 111.
