"""Ids that differ only by leading zeros or letter case, as after a visit to a spreadsheet."""

from collections.abc import Callable, Sequence

import numpy as np

from ....model.arrays import Indices, Matrix
from ....model.notices.files import some
from ..account import Account
from ..advice import flag
from ..columns.names import id_key
from ..formats.table import END


def look_alikes(ids: Sequence[str]) -> list[list[int]]:
    """The groups of ids that are the same but for leading zeros and case."""
    text = END.join(ids)
    keys = id_key(text)
    if keys == text or len(set(keys := keys.split(END))) == len(ids):
        return []
    groups: dict[str, list[int]] = {}
    for sensor, key in enumerate(keys):
        groups.setdefault(key, []).append(sensor)
    return [group for group in groups.values() if len(group) > 1]


def matched(
    ids: Sequence[str],
    groups: Sequence[Sequence[int]],
    positions: Matrix,
    files: Indices,
    is_near: Callable[[int, int], bool],
    account: Account,
) -> Indices:
    """For each id, the one that it stands for. `files` has the number of the last file that names each.

    Ids at different places stay apart. So do 007 and 7 in one file, unless both are at one place.
    """
    target, unclear = np.arange(len(ids)), list[str]()
    for group in groups:
        placed, heads = [one for one in group if not np.isnan(positions[one, 0])], list[int]()
        for one in placed:
            target[one] = next((head for head in heads[:20] if is_near(head, one)), one)
            heads += [one] if target[one] == one else []
        spellings: dict[int, set[str]] = {}
        for one in group:
            spellings.setdefault(int(files[one]), set()).add(ids[one].casefold())
        for one in sorted(set(group) - set(placed)) if heads else ():
            if len(heads) == 1 and len(spellings[int(files[one])]) == 1:
                target[one] = heads[0]
            else:
                unclear.append(ids[one])
    if len(joined := np.flatnonzero(target != np.arange(len(ids))).tolist()):
        pairs = ", ".join(f'"{ids[one]}" as "{ids[target[one]]}"' for one in joined[:3])
        account.cleaned["match_ids"] += len(joined)
        account.warn(
            f"Matched {len(joined):,} id(s) that differ from another only by leading zeros or case: {pairs}"
            f"{', ...' if len(joined) > 3 else '.'} To keep them apart, use {flag('match_ids', False)}"
        )
    if unclear:
        account.warn(
            f"The id(s) {some(unclear)} have no position. Others differ from them only by leading zeros or case, "
            "but may be other sensors. Spell each id the same in all rows."
        )
    return target
