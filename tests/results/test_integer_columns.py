"""A user's own function gives the same columns for any type of number."""

import numpy as np
import pandas as pd
import pytest

import pysor


@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", "uint64", "Int8"])
def test_a_narrow_or_unsigned_integer_does_not_wrap(kind):
    def cubed(values):
        return (values - 50) ** 3

    ages = np.array([10, 45, 90, 120])
    matrix = pysor.model_matrix("~ cubed(age)", data=pd.DataFrame({"age": ages}).astype(kind))
    assert matrix["cubed(age)"].tolist() == [-64000, -125, 64000, 343000]


def test_an_overflow_of_64_bits_is_warned_of_and_an_index_still_works():
    def fourth(values):
        return values**4 / 1e20

    def price(codes):
        return np.array([1.5, 2.5])[codes]

    data = pd.DataFrame({"income": [50_000, 200_000], "code": np.int8([1, 0])})
    with pytest.warns(pysor.ModelWarning, match="a power overflows"):
        pysor.model_matrix("~ fourth(income)", data=data)
    assert pysor.model_matrix("~ price(code)", data=data)["price(code)"].tolist() == [2.5, 1.5]
