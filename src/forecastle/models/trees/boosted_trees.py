"""Evaluate the trees that LightGBM has fitted, in NumPy, from the text that it saves.

PyTorch and LightGBM each bring an OpenMP runtime, and using both in one process is reported to
crash on macOS. With this module, only training runs LightGBM. Its parser, which trusts every size
and index, is also never given the text of a saved predictor.
"""

from __future__ import annotations

import re

import numpy as np

from forecastle.core.nanops import zero_filled
from forecastle.resources import map_in_threads

_BLOCK_ROWS = 1024  # The comparisons of one level of all trees then stay in the CPU's cache.


class BoostedTrees:
    """A LightGBM regression model. Malformed text raises ``ValueError``.

    The splits of all trees are numbered together, from 0. As in LightGBM, a negative node ``~k``
    is the leaf ``k`` of its tree.
    """

    def __init__(self, text: str) -> None:
        self.text = text  # After the trees, it records the settings that they were trained with.
        self._head = text.partition("end of trees")[0]
        self._header, *self._trees = (
            dict(re.findall(r"(?m)^(\w+)=?(.*)$", part)) for part in self._head.split("Tree=")
        )
        num_leaves = self._field("num_leaves")
        self._values = self._field("leaf_value", float)
        self._first_leaf = (num_leaves.cumsum() - num_leaves)[:, None]
        self._leaf_type = np.min_scalar_type(num_leaves.max())
        first_split = self._first_leaf[:, 0] - np.arange(len(self))
        self._roots = np.where(num_leaves > 1, first_split, -1)
        self._feature, self._kind, *children = np.stack(
            [*map(self._field, ("split_feature", "decision_type", "left_child", "right_child"))]
        )
        self._children = children + np.greater(children, 0) * first_split.repeat(num_leaves - 1)
        # If no split has two parents, a walk from the roots cannot run in a circle.
        nodes = np.append(self._roots, self._children)
        if not np.array_equal(np.sort(nodes[nodes >= 0]), np.arange(len(self._kind))):
            raise ValueError("its LightGBM model has a malformed tree")

        # Rounded down, a threshold divides values in single precision as the exact one does.
        exact = self._field("threshold", float).reshape(len(self._kind), 1).clip(-3e38, 3e38)
        near = exact.astype(np.float32)
        self._threshold = np.where(near > exact, np.nextafter(near, -np.inf), near)

        # A categorical split has a bit for each category that goes left. The padding is for
        # missing and unseen categories, which go right.
        bits = [
            np.pad(np.unpackbits(words.view(np.uint8), bitorder="little"), 1)
            for tree in self._trees
            if "cat_threshold" in tree
            for words in np.split(
                np.array(tree["cat_threshold"].split(), "<u4"),
                np.array(tree["cat_boundaries"].split()[1:-1], int),
            )
        ]
        self._left_categories = dict(zip(np.flatnonzero(self._kind & 1), bits, strict=True))

    def __len__(self) -> int:
        return len(self._trees)

    def _field(self, key: str, kind: type = int) -> np.ndarray:
        """Return the numbers that all trees have under one key, end to end."""
        return np.array(" ".join(tree.get(key, "") for tree in self._trees).split(), kind)

    def followed_by(self, text: str) -> BoostedTrees:
        """Return this model with the trees of another, which was fitted to its residuals."""
        return BoostedTrees(self._head + text[text.index("Tree=") :])

    def predict(self, features: np.ndarray, threads: int = 1) -> np.ndarray:
        """Predict from ``features [row, feature]``, in which NaN is a missing value."""
        scores = self.raw_scores(features, threads)
        objective = self._header.get("objective", "")
        if objective.startswith(("poisson", "gamma", "tweedie")):
            return np.exp(scores)
        return scores * np.abs(scores) if objective.endswith("sqrt") else scores

    def raw_scores(self, features: np.ndarray, threads: int = 1) -> np.ndarray:
        """Return the predictions before the objective's link function is applied."""
        blocks = np.array_split(features, len(features) // _BLOCK_ROWS + 1)
        total = np.concatenate(list(map_in_threads(self._sum_of_leaves, blocks, threads)))
        return total / len(self) if "average_output" in self._header else total

    def _sum_of_leaves(self, features: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(features.T, np.float32)
        is_nan, numbers = np.isnan(columns), zero_filled(columns)
        # The higher bits of a split's kind say what counts as missing, and which way that goes.
        readings = [numbers, numbers]
        for is_missing in (numbers == 0, is_nan):
            readings += [np.where(is_missing, side, columns) for side in (np.nan, -np.inf)]
        leaves = self._first_leaf + self._leaves_below(self._roots, np.array(readings))
        outputs = self._values.take(leaves)
        if "leaf_const" in self._trees[0]:  # Each leaf has a linear model, for complete rows.
            slopes = np.zeros((len(self._values), len(columns)))
            leaf = np.arange(len(slopes)).repeat(self._field("num_features"))
            slopes[leaf, self._field("leaf_features")] = self._field("leaf_coeff", float)
            linear = self._field("leaf_const", float)[leaves] + np.vecdot(slopes[leaves], numbers.T)
            outputs = np.where(np.vecdot(slopes[leaves] != 0, is_nan.T), outputs, linear)
        return outputs.sum(0)

    def _leaves_below(self, nodes: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Return ``[node, row]``: the leaf in which each row ends if it starts from each node."""
        leaves = (~nodes[:, None]).astype(self._leaf_type).repeat(readings.shape[-1], axis=1)
        if (splits := nodes[nodes >= 0]).size:
            below = self._leaves_below(self._children[:, splits].ravel(), readings)
            left, right = below.reshape(2, len(splits), -1)
            kind, feature = self._kind[splits], self._feature[splits]
            goes_left = readings[kind >> 1, feature] <= self._threshold[splits]
            for k in np.flatnonzero(kind & 1):
                codes = (np.fmax(readings[-1, feature[k]], -1) + 1).astype(int)
                goes_left[k] = self._left_categories[splits[k]].take(codes, mode="clip")
            leaves[nodes >= 0] = right + goes_left * (left - right)  # quicker than np.where
        return leaves
