"""An assignment to a link or to a part takes effect, or is refused with the way to rebuild."""

import copy

import numpy as np
import pytest

import ncsim
from ncsim.catalog.demappers import DEMAPPERS
from ncsim.layers.settings import Setting
from tests import custom, systems

SYSTEM = systems.System(systems.precoded(3, 3, 2), ncsim.uncorrelated(2, 4))
PILOTS = systems.System(ncsim.pilot_constellation(2, 4, 4), ncsim.uncorrelated(2, 4))
OTHER_POINTS = ncsim.Constellation(SYSTEM.constellation.points[:, ::-1])


def make(mapper=None, channel=None, demapper=None, code=None, **arguments):
    return ncsim.Link(
        mapper or ncsim.Mapper(SYSTEM.constellation),
        channel or ncsim.RayleighBlockFading(SYSTEM.correlation, seed=0),
        demapper or SYSTEM.demapper("mmse-sia"),
        code,
        **arguments,
    )


def turbo(**arguments):
    return ncsim.TurboCode(40, **{"decoder": "compiled"} | arguments)


def outcome(link):
    frames = link.simulate(6, -4.0)
    return np.concatenate([np.ravel(part) for part in (frames.b, frames.b_hat, frames.llr)])


def assign(link, path, value):
    owner, _, name = path.rpartition(".")
    setattr(getattr(link, owner) if owner else link, name, value)


LOUDER = 4 * SYSTEM.correlation
CHANGES = {
    "channel": (lambda: custom.Rice(LOUDER), lambda new: make(channel=new, code=turbo())),
    "channel.correlation": (
        lambda: LOUDER,
        lambda new: make(channel=ncsim.RayleighBlockFading(new), code=turbo()),
    ),
    "mapper": (lambda: ncsim.Mapper(OTHER_POINTS), lambda new: make(mapper=new, code=turbo())),
    "mapper.constellation": (lambda: OTHER_POINTS, lambda new: make(mapper=ncsim.Mapper(new), code=turbo())),
    "demapper": (lambda: SYSTEM.demapper("genie"), lambda new: make(demapper=new, code=turbo())),
    "demapper.num_iter": (
        lambda: 1,
        lambda new: make(demapper=SYSTEM.demapper("mmse-sia", num_iter=1), code=turbo()),
    ),
    "demapper.damping": (
        lambda: [0.2] * 6,
        lambda new: make(demapper=SYSTEM.demapper("mmse-sia", damping=new), code=turbo()),
    ),
    "demapper.correlation": (
        lambda: LOUDER,
        lambda new: make(demapper=ncsim.MMSESIADemapper(SYSTEM[0], new), code=turbo()),
    ),
    "code": (lambda: custom.Repetition(), lambda new: make(code=new)),
    "code.num_iter": (lambda: 1, lambda new: make(code=turbo(num_iter=1))),
    "num_passes": (lambda: 3, lambda new: make(code=turbo(), num_passes=3)),
    "extrinsic_scale": (lambda: 0.3, lambda new: make(code=turbo(), extrinsic_scale=new)),
    "seed": (lambda: 9, lambda new: make(code=turbo(), seed=9)),
}


@pytest.mark.parametrize("path", CHANGES)
def test_an_assignment_gives_what_a_new_link_gives_and_is_saved(path):
    link, (value, built_with) = make(code=turbo()), CHANGES[path]
    before = outcome(link)
    assign(link, path, value())
    fresh = built_with(value())
    assert not np.array_equal(outcome(link), before)
    np.testing.assert_array_equal(outcome(link), outcome(fresh))
    np.testing.assert_array_equal(outcome(copy.deepcopy(link)), outcome(fresh))
    assert list(map(type, link.layers)) == list(map(type, fresh.layers))


def test_a_code_may_be_taken_away_and_an_interleaver_changed():
    link = make(code=turbo())
    before = outcome(link)
    link.interleaver.seed = 5
    changed = outcome(link)
    assert not np.array_equal(changed, before)
    for twin in (copy.deepcopy(link), link.with_demapper(link.demapper)):
        np.testing.assert_array_equal(outcome(twin), changed)
    link.code = None
    np.testing.assert_array_equal(outcome(link), outcome(make()))


def test_a_compiled_decoder_follows_its_iterations():
    code, llr = ncsim.LDPCCode(104, 310), np.random.default_rng(0).normal(-1, 2, 310)
    before = code.decode(llr)
    code.num_iter = 1
    assert np.abs(code.decode(llr) - before).max() > 1
    np.testing.assert_array_equal(code.decode(llr), ncsim.LDPCCode(104, 310, 1).decode(llr))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("code.k", 48, "TurboCode.k cannot be assigned: build a new TurboCode"),
        ("code.num_iter", 0, "num_iter must be an integer"),
        ("demapper.damping", [0.5, 0.5], "one for each of 6 iterations"),
        ("demapper.points", 0, "build a new MMSESIADemapper"),
        ("demapper.precision", "double", "build a new"),
        ("mapper.constellation", systems.precoded(3, 4, 2), "same sizes: build a new Mapper"),
        ("mapper", ncsim.Mapper(systems.precoded(3, 4, 2)), "build a new Link to change both"),
        ("channel", "rayleigh", "channel must be an instance"),
        ("interleaver", ncsim.BitInterleaver(100, 3), r"\(132, 3\)"),
        ("framing", None, "build a new Link"),
    ],
)
def test_a_refused_assignment_changes_nothing(path, value, message):
    link = make(code=turbo())
    before, layers = outcome(link), link.layers
    with pytest.raises(ncsim.InputError, match=message):
        assign(link, path, value)
    np.testing.assert_array_equal(outcome(link), before)
    assert link.layers == layers


def test_parts_that_no_longer_agree_are_refused_at_the_next_call():
    link = make(code=turbo())
    outcome(link)
    link.demapper.hard_out = True
    for _ in range(2):
        with pytest.raises(ncsim.InputError, match="needs LLRs"):
            outcome(link)


def test_what_tables_are_made_from_cannot_change_in_place():
    link = make()
    for array in (link.channel.correlation, link.demapper.correlation, link.mapper.constellation.points):
        with pytest.raises(ValueError, match="read-only"):
            array *= 2


def every_layer():
    yield from (PILOTS.demapper(name, hard_out=True) for name in DEMAPPERS)
    link = make(code=turbo())
    yield from (
        link,
        *link.layers,
        ncsim.LDPCCode(40),
        ncsim.PolarCode(),
        ncsim.TrainableConstellation(SYSTEM[0]),
    )


def test_every_public_attribute_is_a_setting_or_is_refused():
    for layer in every_layer():
        own = {name for name in vars(layer) if name[0] != "_"} - layer._of_keras
        assert set(getattr(layer, "options", ())) <= own
        for name in own:
            if isinstance(getattr(type(layer), name, None), Setting):
                continue
            with pytest.raises(ncsim.InputError, match="build a new"):
                setattr(layer, name, getattr(layer, name))
