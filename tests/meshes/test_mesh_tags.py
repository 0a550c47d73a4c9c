"""Keys for boundaries and volumes resolve to tags, or to a message that lists the choices."""

import numpy as np
import pytest

from mcsflow.common.errors import InputError
from mcsflow.meshes.tags import UNTAGGED, resolve

PRESENT = {1, 2, 7, 10, UNTAGGED}
NAMES = {"inlet": 1, "entr\u00e9e": 2, "10": 7, "cut": 5}


@pytest.mark.parametrize(
    "key, tags",
    [
        (7, (7,)),
        (np.int32(7), (7,)),
        ("inlet", (1,)),
        ("entre\u0301e", (2,)),
        ("7", (7,)),
        ("10", (7,)),
        ((UNTAGGED, "inlet", 1, 10), (UNTAGGED, 1, 10)),
    ],
)
def test_a_key_is_a_tag_a_name_or_a_tuple_of_them(key, tags):
    assert resolve(key, PRESENT, NAMES) == tags


@pytest.mark.parametrize(
    "key, cause",
    [
        (3, "no boundary 3"),
        ("Inlett", "Did you mean 'inlet'"),
        ("cut", r"5 \('cut'\) is an interior surface"),
        ((1, 5), "interior surface"),
        (1.0, "whole-number"),
        (True, "whole-number"),
        ((), "empty"),
    ],
)
def test_a_wrong_key_is_answered_with_the_right_ones(key, cause):
    with pytest.raises(InputError, match=cause) as caught:
        resolve(key, PRESENT, NAMES, interior=[5])
    assert "1 ('inlet'), 2 ('entrée'), 7 ('10'), 10, 'untagged'" in str(caught.value)


def test_untagged_is_refused_where_all_is_tagged():
    with pytest.raises(InputError, match="no untagged volume"):
        resolve(UNTAGGED, [1], {}, kind="volume")
