"""Input sequences read from files as people save them, and tables written as CSV."""

from safectrl._files.read import read_inputs
from safectrl._files.write import write_inputs, write_table

__all__ = ["read_inputs", "write_inputs", "write_table"]
