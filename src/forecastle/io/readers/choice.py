"""Choose among the candidate readings of a file. Every decision of the reader is made here."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

from forecastle import log
from forecastle.errors import DataError

Candidate = TypeVar("Candidate")
Score = tuple[float, ...]  # the evidence for a candidate, with the strongest kind first
_NEAR_TIE = 0.15  # the relative difference in the weakest evidence that still counts as a tie


def choose(
    scores: Mapping[Candidate, Score],
    refusal: Callable[[list[Candidate]], str] | None = None,
    result: Callable[[Candidate], Hashable] = repr,
) -> Candidate:
    """Return the candidate with the highest score, or the first of several such.

    Parameters
    ----------
    scores
        The score of each candidate. Scores are compared like words in a dictionary, so later
        evidence only counts where the earlier evidence is equal.
    refusal
        Words the ``DataError`` for candidates that nearly tie. Without it, the order of the
        candidates is a preference that settles a tie.
    result
        Tells what a candidate leads to. Candidates with the same result do not count as a tie.
    """
    best = max(scores, key=scores.__getitem__)
    *strong, weakest = scores[best]
    tied = [
        candidate
        for candidate, (*leading, last) in scores.items()
        if leading == strong and math.isclose(last, weakest, rel_tol=_NEAR_TIE)
    ]
    if refusal and len(tied) > 1 and len(set(map(result, tied))) > 1:
        raise DataError(refusal(tied))
    return best


@contextlib.contextmanager
def trial() -> Iterator[None]:
    """Try a candidate. The block leaves no notes, and simply ends if the candidate fails."""
    with contextlib.suppress(DataError), log.verbosity(0), log.apart():
        yield
