"""HiGHS's bases as bytes, since they cannot be pickled."""

from typing import Any

import highspy

_STATUSES = [highspy.HighsBasisStatus(code) for code in range(5)]


def basis_to_bytes(basis: Any) -> tuple[bytes, bytes] | None:
    """None for another solver's basis, which then stays behind."""
    if not isinstance(basis, highspy.HighsBasis):
        return None
    return bytes(basis.col_status), bytes(basis.row_status)


def basis_from_bytes(columns: bytes, rows: bytes) -> Any:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = [_STATUSES[k] for k in columns], [_STATUSES[k] for k in rows]
    basis.valid, basis.alien = True, False
    return basis
