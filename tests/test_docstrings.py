"""help() on a public function describes every parameter."""

import inspect

import pytest

import crosstally as ct
from crosstally._core.docstrings import described, with_common_keywords

FUNCTIONS = [value for name in ct.__all__ if inspect.isfunction(value := getattr(ct, name))]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_every_parameter_is_described(function):
    parameters = inspect.getdoc(function).partition("\nReturns\n")[0]
    assert described(parameters) == set(inspect.signature(function).parameters)


def test_a_function_keeps_its_own_words_and_gets_only_its_own_keywords():
    @with_common_keywords
    def fit(*, by=None, threads=None):
        """Fit.

        Parameters
        ----------
        by : column
            The episode.

        Returns
        -------
        Result
        """

    assert "The episode.\nthreads : int" in fit.__doc__
    assert described(fit.__doc__) == {"by", "threads"}
    assert fit.__doc__.endswith("\n\nReturns\n-------\nResult")
