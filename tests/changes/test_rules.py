"""Each rule of the automatic count earns its place: its trial fails without it."""

import pytest

from benchmarks.rules import RULES


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_needed(rule):
    with_it, without = RULES[rule].rates()
    assert with_it <= RULES[rule].limit < without
