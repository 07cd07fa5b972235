"""Codes, channels and constellations by name, with options, and the user's own."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ncsim
from ncsim.campaign import Experiment, load_experiment, load_results, run
from ncsim.campaign.running import simulator
from ncsim.catalog import channels, codes, constellations, demappers
from ncsim.cli import main
from ncsim.support.checks import InputError
from tests import custom
from tests.campaign.stand_in import counts, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")

RICE = """
import numpy as np
import ncsim

class Rice(ncsim.Channel):
    independent_blocks = True

    def __init__(self, correlation, factor=1.0):
        super().__init__(correlation)
        self.factor = factor

    def coefficients(self, rng, num_blocks, coherence_time):
        return (np.sqrt(self.factor) + self.rayleigh(rng, num_blocks)) / np.sqrt(1 + self.factor)
"""
EDITED = """
class channel(channel):
    def rayleigh(self, *arguments):
        return 0.99 * super().rayleigh(*arguments)

class code(code):
    def decode(self, llr):
        return 0.99 * super().decode(llr)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    return tmp_path


def one(**settings):
    return Experiment(**{"demapper": "genie", "bits": 3} | settings)


def test_a_rician_channel_matches_the_closed_form_on_one_worker_and_on_two(folder):
    Path("rician.py").write_text(
        RICE + "def energy(frames):\n    return (abs(frames.y) ** 2).numpy().sum((1, 2, 3))"
    )
    np.save("two.npy", np.eye(2)[None])
    words = "run --channel rician:Rice(factor=4) --constellation two.npy --users 1 --antennas 1 --code none"
    words += " --demapper exact --backend tensorflow --snr 0,5 --max-frames 400 --target-errors 0"
    words += " --metrics rician:energy --out"
    assert main([*words.split(), "one"]) == main([*words.split(), "two", "--workers", "2"]) == 0
    assert counts(load_results("one")) == [pytest.approx(row) for row in counts(load_results("two"))]
    rows = pd.read_csv("two/results.csv")
    energy = 100 * (1 + 10 ** (-rows.snr_db / 10))
    assert (abs(rows.energy - energy) < rows.energy_high - rows.energy_low).all()
    # Non-coherent binary orthogonal signalling in Rician fading, at the mean SNR 1 / no.
    snr = 2 * 10 ** (rows.snr_db / 10)
    truth = 5 / (10 + snr) * np.exp(-4 * snr / (10 + snr))
    assert list(rows.symbols) == [40000] * 2
    assert (abs(rows.ser - truth) < 4 * np.sqrt(truth * (1 - truth) / rows.symbols)).all()


@pytest.mark.parametrize(
    "flags",
    [
        "--code polar --info-bits 64 --snr -2,2,8",
        "--info-bits 104 --codeword-bits 208 --decoder compiled --snr 0,4,9",
    ],
)
def test_a_code_gives_a_waterfall_from_the_command_line(folder, flags):
    assert main(["run", "--demapper", "ep", "--max-frames", "12", "--out", "out", *flags.split()]) == 0
    low, middle, high = pd.read_csv("out/results.csv").bler
    assert low > 0.9 > middle > 0.1 > high


@pytest.mark.parametrize("kind", ["channel", "code"])
def test_an_edited_module_refuses_to_resume(folder, kind):
    module = Path(f"edited_{kind}.py")
    module.write_text("from tests.custom import Rice as channel, Repetition as code\n")
    asked = {kind: f"{module.stem}:{kind}", "info_bits": 1008, "snr": 0, "max_frames": 2}
    run(one(**asked), "out", simulate=simulate)
    module.write_text(module.read_text() + EDITED)
    with pytest.raises(InputError, match=f"different experiment: {module.stem}:{kind} has changed"):
        run(one(**asked), "out", simulate=simulate)
    with pytest.raises(InputError, match=f"{kind} is {module.stem}:{kind} there and (rayleigh|turbo) here"):
        run(one(snr=0), "out", simulate=simulate)


@pytest.mark.parametrize("kind", ["channel", "code"])
@pytest.mark.parametrize(
    "text", ['{} = "trap:X(a=1)"', '[sweep]\n{} = ["trap:X"]', '[[curve]]\ndemapper = "ep"\n{} = "trap:X"']
)
def test_a_file_imports_nothing_unless_allowed(folder, kind, text):
    Path("trap.py").write_text("raise SystemExit('imported')")
    Path("e.toml").write_text(text.format(kind))
    for changes in ({}, {"demapper": "ep"}):
        with pytest.raises(InputError, match=r"trap:X would import code.*--allow-import"):
            load_experiment("e.toml", **changes)
    assert load_experiment("e.toml", **{kind: {"code": "none", "channel": "rayleigh"}[kind]}).curves
    with pytest.raises(SystemExit, match="imported"):
        load_experiment("e.toml", allow_import=True)


def test_options_and_flags_spell_the_same_curve():
    assert (
        one(code="Turbo(k=40, num_iter=3, n=80)")
        == one(info_bits=40, decoder_iter=3, codeword_bits=80)
        != one()
    )
    assert one(code=ncsim.PolarCode) == one(code="polar(list_size=8)", info_bits=64, codeword_bits=192)
    assert one(channel=ncsim.RayleighBlockFading) == one(channel="Rayleigh") == one()
    assert one(constellation="optimized(seed=0)", bits=4) == one(constellation="optimized", bits=4)


@pytest.mark.filterwarnings("ignore:packing")
def test_options_of_every_kind_reach_the_link_and_the_labels(folder):
    Path("e.toml").write_text(
        'demapper = "genie"\nbits = 2\ncode = "polar"\nchannel = "tests.custom:Rice"\nsnr = 0\nmax-frames = 1\n'
        'constellation = "optimized(restarts=1)"\n[sweep]\nfactor = [0, 5]\nlist-size = 2\nconstellation.seed = 1'
    )
    asked = load_experiment("e.toml", allow_import=True)
    links = [simulator.build_link(curve.job) for curve in asked.curves]
    assert [(link.channel.factor, link.code.list_size) for link in links] == [(0, 2), (5, 2)]
    assert links[0].mapper.constellation == ncsim.precoded(ncsim.optimized(4, 2, 1, restarts=1), 3)
    assert run(asked, simulate=simulate).labels == [f"Genie, tests.custom:Rice(factor={x})" for x in (0, 5)]


def test_the_lengths_serve_every_swept_code():
    swept = one(
        info_bits=40,
        codeword_bits=120,
        decoder_iter=5,
        sweep={"code": ["turbo", "ldpc", "polar", custom.Repetition]},
    )
    assert [(curve.job.code.k, curve.job.code.n) for curve in swept.curves] == [(40, 120)] * 4
    rates = run(one(snr=0, sweep="code=turbo,turbo(n=2016)"), simulate=simulate)
    assert rates.labels == ["Genie", "Genie, codeword bits=2016"]


def test_turbo_against_ldpc_keeps_its_released_meaning_with_a_notice():
    with pytest.warns(UserWarning, match=r"name it turbo\(n=2000\)"):
        swept = one(codeword_bits=2000, sweep="code=turbo,ldpc")
    assert [curve.job.code.n for curve in swept.curves] == [3036, 2000]


class Told(custom.Rice):
    def __init__(self, correlation):
        super().__init__(correlation)
        self.correlation = 2 * self.correlation


def test_the_demapper_is_told_the_channels_correlation_in_the_precision_asked_for():
    link = simulator.build_link(one(channel=Told, code=custom.Repetition, precision="double").curves[0].job)
    np.testing.assert_array_equal(link.demapper.correlation, ncsim.uncorrelated(3, 4, 2.0))
    assert link.channel.precision == link.code.precision == "double"


def test_a_sionna_block_gives_the_same_frames_in_any_split():
    asked = one(channel=custom.BlockFading, code="none", snr=0, max_frames=3, target_errors=0)
    run(asked, store := ncsim.campaign.Store())
    first = run(asked.replace(max_frames=5), store)
    simulator._simulators.clear()
    assert counts(first) == counts(run(asked.replace(max_frames=5)))


def drawing(coefficients, **members):
    return type(
        "Mine",
        (ncsim.Channel,),
        {"coefficients": lambda self, rng, b, t: coefficients((b, 3, 1, 4))} | members,
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": "rayleig"}, "Did you mean 'rayleigh'"),
        ({"channel": "rayleigh(speed=3)"}, "rayleigh has no option 'speed'"),
        ({"channel": "tests.custom:Rice(factr=3)"}, "Did you mean 'factor'"),
        ({"channel": "tests.custom:Rice", "sweep": "factr=1,2"}, "Did you mean 'factor'"),
        ({"channel": "tests.custom:Repetition2"}, "no subclass of ncsim.Channel or keras"),
        ({"channel": drawing(lambda shape: np.ones(shape[:3]))}, "must return the shape"),
        ({"channel": drawing(lambda shape: np.full(shape, np.nan))}, "NaN or infinity"),
        ({"channel": drawing(np.random.default_rng(0).standard_normal)}, "do not follow the frame's seed"),
        ({"code": "turbo,ldpc"}, "--sweep code=turbo,ldpc"),
        ({"code": "polar(size=2)"}, "Did you mean 'list_size'"),
        ({"code": "polar", "passes": 2}, "polar has no soft decoder"),
        ({"code": "polar", "decoder_iter": 2}, "needs the code turbo or ldpc"),
        ({"code": "polar", "codeword_bits": 70}, "from 75 to 1088"),
        ({"code": "ldpc(k=12, n=13)"}, "fails even without noise"),
        ({"code": "turbo(k=40)", "info_bits": 48}, "give only one"),
        ({"code": custom.Convolutional, "info_bits": 104, "passes": 2}, "Convolutional has no soft decoder"),
        ({"code": custom.Repetition, "codeword_bits": 61}, "has k=20 and n=60, and no n=61"),
        ({"code": custom.Rice}, "no subclass of ncsim.Code"),
        (
            {"code": "polar", "demapper": "ep-list", "sweep": "list_size=2,4"},
            "code.list_size or demapper.list_size",
        ),
        ({"sweep": "num_iter=2,4"}, "no effect.*sweep decoder-iter"),
        ({"constellation": "pilot(order=4)"}, "pilot has no option 'order'"),
    ],
)
def test_faults_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        one(**settings)


def test_every_entry_is_exported_and_in_the_help(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    main(["run", "--help"])
    text = capsys.readouterr().out
    for entries in (channels.CHANNELS, codes.CODES, constellations.CONSTELLATIONS, demappers.DEMAPPERS):
        assert ", ".join(entries) in text
        assert {entry.class_name for entry in entries.values()} - {""} <= set(ncsim.__all__)


def test_built_in_parts_are_checked_without_tensorflow():
    script = (
        "import sys; from ncsim.campaign import Experiment; from ncsim.catalog import channels, codes; "
        "Experiment(sweep={'code': list(codes.CODES), 'channel': list(channels.CHANNELS)}); "
        "sys.exit('tensorflow' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
