from functools import partial

import numpy as np
import pytest

from peersim.user_code.fingerprint import fingerprint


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
