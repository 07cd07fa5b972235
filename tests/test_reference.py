"""The site's reference says of each class and command what holds for it, and no more."""

import inspect
import re

import numpy as np
import pytest
import tensorflow as tf
import typer

import ncsim
from docs.site import classes, commands, docstrings, names
from ncsim.catalog.channels import CHANNELS
from ncsim.catalog.codes import CODES
from ncsim.catalog.demappers import DEMAPPERS
from ncsim.cli import COMMANDS, application, main
from ncsim.layers.base import Layer

PUBLIC = {value.__name__: value for value in names.public().values()}
LAYERS = [name for name, value in PUBLIC.items() if inspect.isclass(value) and issubclass(value, Layer)]
POINTS, CORRELATION = ncsim.pilot_constellation(2, 4, 4), ncsim.uncorrelated(2, 2)


def build(name, **given):
    """Return a layer with these arguments, and small ones for those that it cannot do without."""
    needed = {
        "constellation": lambda: POINTS,
        "correlation": lambda: CORRELATION,
        "channel": lambda: ncsim.RayleighBlockFading(CORRELATION),
        "mapper": lambda: ncsim.Mapper(POINTS),
        "demapper": lambda: ncsim.EPDemapper(POINTS, CORRELATION),
        "traffic": lambda: ncsim.Traffic(0.5),
        "layer": lambda: lambda x, no: x,
        "model": lambda: (np.ones((1, 1, 2, 2, 1, 1, 14), complex), np.zeros((1, 1, 2, 1))),
        "n": lambda: 8,
        "num_bits": lambda: 2,
    }
    parameters = classes.parameters(PUBLIC[name])
    first = {
        key: needed[key]()
        for key in needed.keys() & parameters
        if parameters[key].default is inspect.Parameter.empty
    }
    return PUBLIC[name](
        **first | given | ({"hard_out": True} if "SESD" in name and "hard_out" not in given else {})
    )


def works(attempt):
    try:
        attempt()
    except (ncsim.InputError, NotImplementedError):
        return False
    return True


def test_each_argument_with_words_is_in_the_signature_and_each_of_a_layer_has_words():
    for name, value in PUBLIC.items():
        text = classes.described(value) if inspect.isclass(value) else docstrings.parse(value)
        parameters, told = classes.parameters(value), {key.strip("*") for key in text.arguments()}
        if name in LAYERS:
            assert told == parameters.keys() - {"kwargs"}, name
        elif all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
            assert told <= parameters.keys(), name


@pytest.mark.parametrize("name", [name for name in LAYERS if name not in ("Code", "SionnaCode")])
def test_a_layer_takes_each_argument_and_assignment_that_it_lists_and_has_those_defaults(name):
    parameters = classes.parameters(PUBLIC[name])
    defaults = {key: each.default for key, each in parameters.items() if each.default is not each.empty}
    defaults.pop("hard_out", None)
    layer, plain = build(name, **defaults), build(name)
    for key in [key for key, value in defaults.items() if value is not None and key in vars(layer)]:
        assert np.array_equal(vars(layer)[key], vars(plain)[key]), key
    for key in classes.assignable(PUBLIC[name]):
        setattr(layer, key, vars(layer)[key])
    if "precision" in parameters:
        assert build(name, precision="single").precision == "single"


def test_a_class_lists_the_options_of_its_catalog_entry():
    for entry in [*DEMAPPERS.values(), *CODES.values(), *CHANNELS.values()]:
        if entry.class_name:
            assert {*entry.options, *entry.fixed} <= classes.parameters(PUBLIC[entry.class_name]).keys()


@pytest.mark.parametrize("entry", DEMAPPERS.values(), ids=DEMAPPERS)
def test_a_demapper_offers_just_the_back_ends_points_and_outputs_that_it_takes(entry):
    name = entry.class_name
    text = classes.described(PUBLIC[name])
    words = text.arguments()
    for backend in ("auto", "numba", "tensorflow"):
        assert (f'"{backend}"' in words["backend"]) == works(lambda b=backend: build(name, backend=b))
    trains = works(lambda: build(name, constellation=ncsim.TrainableConstellation(POINTS, True)))
    assert ("TrainableConstellation" in words["constellation"]) == trains
    soft = works(lambda: build(name, hard_out=False))
    assert soft == ("must" not in words["hard_out"]) == ("hard_out" in classes.assignable(PUBLIC[name]))
    call = text.sections["Call"][""]
    assert ("prior" in call, "indices" in call) == (entry.takes_prior, build(name).needs_indices)


def test_a_class_names_the_inherited_methods_that_it_lacks():
    lacked = {name: found for name in LAYERS if (found := classes.lacked(PUBLIC[name]))}
    kernels = [entry.class_name for entry in DEMAPPERS.values() if "tensorflow" not in entry.backends]
    others = {"PolarCode": ["decode_soft"], "SeededChannel": ["coefficients"]}
    assert lacked == {name: ["log_posterior"] for name in kernels} | others
    assert not works(lambda: build("PolarCode").decode_soft(np.zeros((1, 192))))
    assert not works(lambda: build("SeededChannel").coefficients(None, 1, 4))
    given = tf.zeros((1, 4, 2), tf.complex64), tf.ones(1), tf.zeros((1, *POINTS.point_mask.shape))
    assert not works(lambda: build("EPListDemapper").log_posterior(*given))


def test_the_page_shows_what_the_class_takes():
    page = "\n".join(names.pages()["demappers"])
    entry = re.search(r"py:class:: EPListDemapper(.*?)\n\.\. py:", page, re.DOTALL)[1]
    assert "list_size=12" in entry
    assert ":Lacks: ``log_posterior``" in entry
    assert "tensorflow" not in entry


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_names_its_values_as_run_does(name, capsys, monkeypatch):
    group = typer.main.get_command(application()).commands
    usual = {each.name: each.metavar for each in group["run"].params}
    # Here run takes a list, a folder or one more choice.
    narrower = {"demapper": "NAME", "snr": "DB", "out": "FILE", "precoder_type": "1|2"}
    for each in [each for each in group[name].params if not getattr(each, "is_flag", False)]:
        assert each.metavar, each.name
        assert each.metavar in (usual.get(each.name, each.metavar), narrower.get(each.name))
    monkeypatch.setenv("COLUMNS", "200")
    assert main([name, "--help"]) == 0
    assert re.findall(r"--[\w-]+ +<\S+>", capsys.readouterr().out) == []
    assert re.findall(r"option:: .* (?:None|VALUE)\b", "\n".join(commands.page())) == []
