"""The rules by which a record changes a tree.

`apply` is deterministic and total. A record that does not fit the tree yields a conflict, never
an error and never a loss. Servers use it to admit and to replay; Venus uses it to show a change
before any server has it.
"""

from collections.abc import Callable
from typing import Any

from cluster.volume import records
from cluster.volume.records import Origin, TreeRecord
from cluster.volume.rules import files, names, repair
from cluster.volume.rules.edit import Edit, Outcome
from cluster.volume.tree import Tree

__all__ = ["RULES_VERSION", "Outcome", "apply"]

RULES_VERSION = 1
"""Recorded in each log entry. Once released, a rule changes only under a new version."""

_RULES: dict[type, Callable[[Edit, Any], None]] = {
    records.Create: names.create,
    records.Link: names.link,
    records.Remove: names.remove,
    records.Rename: names.rename,
    records.Exchange: names.exchange,
    records.Store: files.store,
    records.SetAttributes: files.set_attributes,
    records.SetAcl: files.set_acl,
    records.Repair: repair.repair,
}


def apply(tree: Tree, record: TreeRecord, origin: Origin) -> Outcome:
    edit = Edit(tree, record, origin)
    _RULES[type(record)](edit, record)
    return edit.finish()
