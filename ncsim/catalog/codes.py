"""The built-in channel codes by name, and every check of their arguments."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

from ncsim.catalog import polar
from ncsim.catalog.entry import Entry, Option, Options, iterations
from ncsim.catalog.importing import default_precision
from ncsim.catalog.spec import Spec
from ncsim.support import InputError, checks

if TYPE_CHECKING:
    from ncsim.codes.base import Code

DEFAULT_INFO_BITS = 1008
#: The polar decoder's default limit on LLRs, and its highest: it takes the exponential of a sum of two, in double.
POLAR_LLR_MAX = 350.0
DECODERS = ("sionna", "compiled")
#: The options that have a setting of their own, which serves every code that has the option.
FLAGS = {"info_bits": "k", "codeword_bits": "n", "decoder": "decoder", "decoder_iter": "num_iter"}

# The packet lengths of 3GPP TS 36.212, Table 5.1.3-3.
TURBO_LENGTHS = (*range(40, 512, 8), *range(512, 1024, 16), *range(1024, 2048, 32), *range(2048, 6145, 64))
_MAX_TURBO_BITS = 10**5
# The highest rate in 3GPP's tables. From about 0.94, the punctured turbo code fails without noise.
_MAX_RATE = Fraction(948, 1024)
# At these k, belief propagation cannot recover the two punctured columns from the shortest codeword.
_LDPC_ONE_BIT_SHORT = {12, *range(19, 25), *range(31, 38), 49, 61, 62, *range(121, 125)}


@dataclass(frozen=True)
class CodeEntry(Entry):
    """A built-in code. Its options start with ``k`` and ``n``.

    Attributes:
        length: ``length(k, n)`` returns n, also where that is ``None``, or refuses lengths that the code lacks.
        soft: whether it has a soft decoder, as several passes need.
        n_changes_it: whether giving n makes another code than leaving it out, even at the same length.
    """

    length: Callable[[int, int | None], int] | None = None
    soft: bool = True
    n_changes_it: bool = False

    def clean(self, name: str, given: Options) -> dict[str, Any]:
        options = super().clean(name, given)
        if options.get("early_exit") and options["decoder"] != "compiled":
            raise InputError(f"Sionna's {self.label} decoder has no early_exit: take the decoder compiled")
        n = self.length and self.length(options["k"], options["n"])
        return options if n is None or self.n_changes_it else options | {"n": n}


def _options(k: int, **own: Option) -> dict[str, Option]:
    lengths = {"k": Option(k, checks.integer), "n": Option(None, checks.integer)}
    decoder = Option("sionna", partial(checks.choice, known=DECODERS))
    return lengths | own | {"decoder": decoder, "early_exit": Option(False, checks.flag)}


def _turbo_length(k: int, n: int | None) -> int:
    if checks.integer("the turbo code's packet length k", k, 40, 6144) not in TURBO_LENGTHS:
        below = max(length for length in TURBO_LENGTHS if length < k)
        above = min(length for length in TURBO_LENGTHS if length > k)
        raise InputError(f"LTE's turbo code has no packet length k={k}: the nearest are {below} and {above}")
    if n is None:
        return 3 * k + 12
    return checks.integer(
        f"the turbo codeword length n for k={k}", n, math.ceil(k / _MAX_RATE), _MAX_TURBO_BITS
    )


def _ldpc_length(k: int, n: int | None) -> int:
    checks.integer("the LDPC code's packet length k", k, 12, 8448)
    shortest = math.ceil(k / _MAX_RATE)
    if n == shortest and k in _LDPC_ONE_BIT_SHORT:
        raise InputError(
            f"the LDPC code with k={k} and n={n} fails even without noise: take n={n + 1} or more"
        )
    # Sionna repeats no bits: base graph 2 (up to 3824 bits) goes down to rate 1/5, base graph 1 to 1/3.
    longest = 5 * k if k <= 3824 else 3 * k
    return checks.integer(f"the LDPC codeword length n for k={k}", n or 3 * k, shortest, longest)


def _polar_length(k: int, n: int | None) -> int:
    checks.integer("the polar code's packet length k", k, 12, 1013)
    with_crc = k + polar.crc_length(k)
    # The mother code has at most 8 times that many bits, rounded up, and none is sent more than twice.
    longest = min(1088, 2 << (8 * with_crc - 1).bit_length())
    return checks.integer(
        f"the polar codeword length n for k={k}", n or min(3 * k, longest), with_crc, longest
    )


def _list_size(name: str, value: Any) -> int:
    if checks.integer(name, value, 1, 32) & (value - 1):
        raise InputError(f"{name} must be a power of two, got {value}")
    return int(value)


def polar_revision(k: int, n: int, has_default_limit: bool) -> int:
    """Count the corrections of a polar code: its encoder was Sionna's, and so was its default limit of 30."""
    return polar.differs_from_sionnas(k, n) + int(has_default_limit)


CODES: dict[str, CodeEntry] = {
    "turbo": CodeEntry(
        "TurboCode",
        "turbo",
        _options(DEFAULT_INFO_BITS, num_iter=Option(10, iterations)),
        _turbo_length,
        n_changes_it=True,
    ),
    "ldpc": CodeEntry(
        "LDPCCode",
        "LDPC",
        _options(DEFAULT_INFO_BITS, num_iter=Option(20, iterations)),
        _ldpc_length,
        revision=lambda curve: int(curve["passes"] > 1),  # Its feedback came from clipped posteriors.
    ),
    "polar": CodeEntry(
        "PolarCode",
        "polar",
        _options(
            64,
            list_size=Option(8, _list_size),
            llr_max=Option(POLAR_LLR_MAX, partial(checks.number, low=1, high=POLAR_LLR_MAX)),
        ),
        _polar_length,
        soft=False,
        revision=lambda curve: polar_revision(
            curve["info_bits"], curve["codeword_bits"], "llr_max" not in curve["code"]
        ),
    ),
    "none": CodeEntry("", "uncoded"),
}


def having(flag: str) -> dict[str, Any]:
    """Return the default of each built-in code that takes this setting."""
    option = FLAGS[flag]
    return {name: entry.options[option].default for name, entry in CODES.items() if option in entry.options}


@dataclass(frozen=True)
class CodeSpec(Spec[CodeEntry]):
    """A code as the user gives it.

    Attributes:
        k, n, soft: known once it is checked. The lengths stay ``None`` without a code.
        hastened: whether it has the compiled decoder only because blocks are reused.
    """

    kind, entries = "code", CODES
    supplied = ("encoder", "precision")

    k: int | None = None
    n: int | None = None
    soft: bool = False
    hastened: bool = False

    def option_names(self) -> set[str]:
        return super().option_names() - set(FLAGS.values())

    def takes(self, flag: str) -> bool:
        """Return whether it has the option that this setting gives. The lengths serve every code."""
        if self.instance is not None:
            return hasattr(self.instance, FLAGS[flag]) or FLAGS[flag] in self.options
        if self.is_custom:
            return FLAGS[flag] in ("k", "n") or FLAGS[flag] in self._parameters()
        return self.name in having(flag)

    def checked(self, flags: Options, precision: str, reused: bool = False) -> Self:
        """Refuse what the code would refuse, and return it with these settings and its defaults filled in.

        The user's own class is built for that, since only it knows its lengths.
        """
        for flag, value in flags.items():
            name = flag.replace("_", "-")
            own = getattr(self.instance, FLAGS[flag], self.options.get(FLAGS[flag], value))
            if not self.takes(flag):
                raise InputError(f"{name} needs the code {' or '.join(having(flag))}, got {self.name}")
            if own != value:
                raise InputError(f"{name} is {value}, but the code has {FLAGS[flag]}={own}: give only one")
        if self.instance is not None:
            return replace(self, k=self.instance.k, n=self.instance.n, soft=self.instance.has_soft_decoder)
        spec = self.with_options({FLAGS[flag]: value for flag, value in flags.items()})
        if self.is_custom:
            return spec._tried(precision)
        fast = reused and self.entry.options and spec.options.get("decoder") != "sionna"
        defaults = {"decoder": "compiled", "early_exit": True} if fast else {}
        options, length = self.entry.clean(self.name, {**defaults, **spec.options}), self.entry.length
        n = length(options["k"], options["n"]) if length else None
        hastened = bool(fast) and not spec.options.keys() & defaults.keys()
        return replace(
            self, options=options, k=options.get("k"), n=n, soft=self.entry.soft, hastened=hastened
        )

    def _tried(self, precision: str) -> Self:
        maker = self._load()
        own = inspect.signature(maker.__init__ if isinstance(maker, type) else maker).parameters  # type: ignore[misc]
        passes_on = any(parameter.kind == parameter.VAR_POSITIONAL for parameter in own.values())
        fixed = [length for length in ("k", "n") if length not in own and not passes_on]
        options = {key: value for key, value in self.options.items() if key not in fixed}
        defaults = {"k": DEFAULT_INFO_BITS, "n": 3 * checks.integer("k", options.get("k", DEFAULT_INFO_BITS))}
        options = {
            key: defaults[key] for key in defaults if key in own and own[key].default is own[key].empty
        } | options
        spec = replace(self, options=options)
        code = cast("Code", spec.build(precision))
        for length in ("k", "n"):
            if self.options.get(length, getattr(code, length)) != getattr(code, length):
                raise InputError(
                    f"{self.name} has k={code.k} and n={code.n}, and no {length}={self.options[length]}: leave that "
                    f"length out, or let its constructor take {length}"
                )
        return replace(spec, k=code.k, n=code.n, soft=code.has_soft_decoder)

    def settings(self) -> dict[str, Any]:
        """Return what a curve stores of a checked code."""
        rest = {key: value for key, value in self.options.items() if key not in FLAGS.values()}
        own = {"info_bits": self.k, "codeword_bits": self.n} if self.is_custom else {}
        flags = {flag: self.options.get(option) for flag, option in FLAGS.items()}
        if self.name != "turbo" and not self.is_custom and flags["decoder"] == "sionna":
            flags["decoder"] = None  # As in the keys from before these codes had a choice.
        return {"code": str(replace(self, options=rest))} | flags | own

    def build(self, precision: str) -> "Code | None":
        """Return the code, or ``None``."""
        if self.name == "none":
            return None
        with default_precision(precision):
            return self._construct()
