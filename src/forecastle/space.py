"""Search spaces for hyperparameter tuning.

Give a space in place of a hyperparameter's value, and pass ``hyperparameter_tune_kwargs`` to
``fit``. The first trial uses the default of each space.

Examples
--------
>>> from forecastle import space
>>> hyperparameters = {"DeepAR": {"hidden_size": space.Int(20, 100, default=40)}}
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

__all__ = ["Bool", "Categorical", "Int", "Real", "Space"]


class Space:
    """The base class of the search spaces. Use one of its subclasses.

    Attributes
    ----------
    default
        The value that the first trial uses.

    Examples
    --------
    >>> isinstance(Bool(), Space)
    True
    """

    default: Any


@dataclass
class Real(Space):
    """A range of real numbers to search.

    Parameters
    ----------
    lower, upper
        The smallest and the largest value.
    default
        The value for the first trial. By default it is ``lower``.
    log
        Whether to sample on a logarithmic scale, as suits a learning rate.

    Raises
    ------
    ValueError
        If the default is outside the range, or ``log`` is set and ``lower`` is not positive.

    Examples
    --------
    >>> Real(1e-4, 1e-2, log=True)
    Real(lower=0.0001, upper=0.01, default=0.0001, log=True)
    """

    lower: float
    upper: float
    default: Any = None
    log: bool = False

    def __post_init__(self) -> None:
        if self.default is None:
            self.default = self.lower
        if not self.lower <= self.default <= self.upper or (self.log and self.lower <= 0):
            raise ValueError(
                f"{self!r} needs lower <= default <= upper, and lower > 0 on a log scale."
            )


class Int(Real):
    """A range of integers to search.

    Parameters
    ----------
    lower, upper
        The smallest and the largest value. Both are included.
    default
        The value for the first trial. By default it is ``lower``.
    log
        Whether to sample on a logarithmic scale.

    Raises
    ------
    ValueError
        If the default is outside the range, or ``log`` is set and ``lower`` is not positive.

    Examples
    --------
    >>> Int(1, 4, default=2).default
    2
    """


class Categorical(Space):
    """A list of values to choose from.

    Parameters
    ----------
    *choices
        The values, which may be of any type. The first trial uses the first one.

    Raises
    ------
    ValueError
        If no value is given.

    Examples
    --------
    >>> Categorical("standard", "robust", None).default
    'standard'
    """

    def __init__(self, *choices: Any) -> None:
        if not choices:
            raise ValueError("Categorical needs at least one value.")
        self.choices = choices
        self.default = choices[0]

    def __repr__(self) -> str:
        return f"Categorical{self.choices!r}"


class Bool(Categorical):
    """A choice between False and True. The first trial uses False.

    Examples
    --------
    >>> Bool().choices
    (False, True)
    """

    def __init__(self) -> None:
        super().__init__(False, True)
