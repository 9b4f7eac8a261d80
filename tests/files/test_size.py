import pytest

from safectrl._files import read_inputs


@pytest.mark.parametrize(
    ("piece", "message"),
    [
        ("1,2\n", "4,000,000 lines, but the horizon is 2"),
        ("#\r1\r", "8,000,000 lines"),
        ("1,2,", "cells; write only 2 rows"),
        ("1 2 ", "cells; write only 2 rows"),
    ],
)
def test_a_huge_table_is_refused_unread(tmp_path, piece, message):
    (path := tmp_path / "log.csv").write_bytes(piece.encode() * 4_000_000)
    with pytest.raises(ValueError, match=message):
        read_inputs(path, ["a", "b"], 2)


def test_a_spreadsheets_million_empty_rows_are_no_fault(tmp_path):
    (path := tmp_path / "sheet.csv").write_bytes(b"a,b\r\n1,2\r\n3,4\r\n" + b",\r\n" * 2**20)
    assert read_inputs(path, ["a", "b"], 2).tolist() == [[1, 2], [3, 4]]
