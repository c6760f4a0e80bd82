"""The estimator's optional rules, and how the scoreboard switches each one off.

A rule stays only if some row is 10% worse without it. The switches live here, and not in the
package: each replaces one function by another that does nothing.
"""

from unittest import mock

# From a rule's name to the dotted path of its function, and what takes that function's place.
RULES = {}


def switch_off(names):
    """Switch the named rules off for the rest of this process."""
    for name in names:
        path, replacement = RULES[name]
        mock.patch(f"tucker_manifold.{path}", replacement).start()
