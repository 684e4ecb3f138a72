import sys
from datetime import date
from fractions import Fraction
from functools import partial

import numpy as np
import pytest

import peersim
from peersim.fingerprints import fingerprint


def closure(value):
    return lambda sample: sample * value


class Scaled:
    def __init__(self, value):
        self.value = value

    def __call__(self, sample):
        return sample * self.value


@pytest.mark.parametrize(
    "make",
    [
        closure,
        Scaled,
        lambda value: closure(np.full(3, value)),
        lambda value: closure(closure(value)),
        lambda value: partial(max, value),
        lambda value: lambda sample, scale=value: sample * scale,
        lambda value: eval(f"lambda sample: sample * {value}"),  # typed at a prompt
    ],
)
def test_a_bound_constant_is_part_of_a_function(make):
    assert fingerprint(make(2)) == fingerprint(make(2)) != fingerprint(make(3))


def test_the_rest_of_a_lambdas_line_is_not():
    first, _ = (lambda sample: sample), 100
    second, _ = (lambda sample: sample), 200
    assert fingerprint(first) == fingerprint(second)


def test_a_function_may_hold_itself_and_a_log():
    log = []

    def function(sample):
        log.append(function)

    before = fingerprint(function)
    function(None)
    assert fingerprint(function) == before


@pytest.mark.parametrize(
    "source",
    [
        "lambda y: y[:{}]",  # From Python 3.14 on, this slice is one constant.
        "lambda y: y[1, :{}, ...]",
        "lambda y: y * {}j",
        "lambda y: lambda: lambda: lambda: lambda: y + {}.5",
        "lambda y, rows=slice({}): y[rows]",
        "lambda y, rows=range({}): y[rows]",
        "lambda y, share=Fraction(1, {}): y * share",
    ],
)
def test_every_kind_of_constant_counts(source):
    first, again, other = (eval(source.format(n), {"Fraction": Fraction}) for n in (5, 5, 50))
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)


def test_a_constant_of_a_later_python_counts():
    def with_constant(value):
        function = lambda: 0  # noqa: E731
        function.__code__ = function.__code__.replace(co_consts=(value,))
        return function

    assert fingerprint(with_constant(date(2020, 1, 1))) != fingerprint(with_constant(date.min))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="bytecode differs by version")
def test_a_stored_digest_stays_valid():
    function = eval("lambda y, k=2: [row[..., 0] ** k for row in y if row in {1.5, 'a'}]")
    assert fingerprint(function) == "d87bae8c69575263"


@pytest.mark.parametrize("name", [name for name in peersim.__all__ if name.islower()])
def test_peersims_functions_count_only_by_their_names(name):
    """So neither a new release nor a moved module changes a user's fingerprint."""
    assert fingerprint(closure(getattr(peersim, name))) == fingerprint(closure(f"peersim.{name}"))
