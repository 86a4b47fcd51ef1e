"""Check a LightGBM model's text. Its parser trusts every size and index in it."""

from __future__ import annotations

import functools
import re

import numpy as np

_HEADER = re.compile(
    r"tree\nversion=v\d\nnum_class=1\nnum_tree_per_iteration=1\nlabel_index=0\n"
    r"max_feature_idx=(?P<last>\d{1,6})\n(?:objective=[a-z][\w :.]*\n)?(?:average_output\n)?"
    r"feature_names=(?P<names>[\w ]+)\n(?:monotone_constraints=(?P<monotone>[-01 ]+)\n)?"
    r"feature_infos=(?P<infos>[-+\w\[\]:. ]+)\n"
)
_LINE = re.compile(r"[a-z_]+=[-+\d.einfa ]*")
_PER_SPLIT = (
    "split_feature",
    "split_gain",
    "threshold",
    "decision_type",
    "left_child",
    "right_child",
    "internal_value",
    "internal_weight",
    "internal_count",
)
_LINEAR = ("leaf_const", "num_features", "leaf_features", "leaf_coeff")
_KEYS = {*_PER_SPLIT, *_LINEAR, "leaf_value", "leaf_weight", "leaf_count", "num_leaves"}
_KEYS |= {"num_cat", "cat_boundaries", "cat_threshold", "is_linear", "shrinkage"}


@functools.lru_cache(maxsize=32)
def checked_trees(text: str) -> str:
    """The header and the trees alone, once they are found sound. Raises ValueError otherwise."""
    header, end = _HEADER.match(text), text.find("end of trees\n")
    if header is None or end < 0:
        raise ValueError("its LightGBM model has a malformed header")
    features = int(header["last"]) + 1
    lists = [header[name].split(" ") for name in ("names", "infos", "monotone") if header[name]]
    _require(all(len(each) == features and all(each) for each in lists))
    trees = [
        tree.strip("\n") for tree in re.split(r"(?m)^Tree=\d+\n", text[header.end() : end])[1:]
    ]
    for tree in trees:
        _check_tree(tree.split("\n"), features)
    body = "".join(f"\nTree={number}\n{tree}\n\n" for number, tree in enumerate(trees))
    return f"{header[0]}{body}\nend of trees\n"


def _require(sound: object) -> None:
    if not sound:
        raise ValueError("its LightGBM model has a malformed tree")


def _check_tree(lines: list[str], features: int) -> None:
    _require(all(map(_LINE.fullmatch, lines)))
    fields = {key: value.split() for key, _, value in (line.partition("=") for line in lines)}
    _require(len(fields) == len(lines) and _KEYS >= set(fields) >= {"num_leaves", "num_cat"})

    def whole(key: str) -> list[int]:
        return [int(each) for each in fields.get(key, ())]

    (leaves,), (categories,) = whole("num_leaves"), whole("num_cat")
    _require(leaves >= 1 and categories >= 0 and len(fields.get("leaf_value", ())) == leaves)
    np.array([*fields["leaf_value"], *fields.get("threshold", ())], float)
    _require(all(len(fields.get(key, ())) == leaves - 1 for key in _PER_SPLIT))
    sizes = {len(fields.get(key, ())) for key in ("leaf_weight", "leaf_count")}
    _require(sizes == {leaves} or (leaves == 1 and sizes <= {0, 1}))
    _require(all(0 <= feature < features for feature in whole("split_feature")))
    # Every node and leaf is reached once, from a node before it.
    children = whole("left_child") + whole("right_child")
    _require(leaves == 1 or sorted(children) == [*range(-leaves, 0), *range(1, leaves - 1)])
    _require(all(child < 0 or child > k % (leaves - 1) for k, child in enumerate(children)))
    edges = whole("cat_boundaries") or [0]
    _require(len(edges) == categories + 1 and edges == sorted(edges) and edges[0] == 0)
    _require(edges[-1] == len(whole("cat_threshold")))
    for kind, threshold in zip(whole("decision_type"), fields.get("threshold", ()), strict=True):
        _require(0 <= kind < 16 and (not kind & 1 or 0 <= float(threshold) < categories))
    if any(whole("is_linear")):
        counts, used = whole("num_features"), whole("leaf_features")
        _require(len(counts) == len(fields.get("leaf_const", ())) == leaves and min(counts) >= 0)
        _require(sum(counts) == len(used) == len(fields.get("leaf_coeff", ())))
        _require(all(0 <= feature < features for feature in used))
