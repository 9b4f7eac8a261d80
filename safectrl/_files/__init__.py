"""Input sequences and logs read from files as people save them, and tables written as CSV."""

from safectrl._files.channels import Account, ChannelRead, Source
from safectrl._files.columns import Absent
from safectrl._files.log import Log
from safectrl._files.old_log import LogReader, logs_in
from safectrl._files.read import read_inputs, read_log
from safectrl._files.salvage import salvage_log
from safectrl._files.switches import HOLDS
from safectrl._files.write import write_inputs, write_table

__all__ = [
    "HOLDS",
    "Absent",
    "Account",
    "ChannelRead",
    "Log",
    "LogReader",
    "Source",
    "logs_in",
    "read_inputs",
    "read_log",
    "salvage_log",
    "write_inputs",
    "write_table",
]
