"""Reads what people write: text files in any common encoding, TOML, and values with units."""

from vpm.text.files import decode, printable, quoted, read_text
from vpm.text.toml import Table, load_toml
from vpm.text.values import (
    flag,
    format_duration,
    format_endpoint,
    format_size,
    parse_bool,
    parse_count,
    parse_duration,
    parse_endpoint,
    parse_name,
    parse_prefix,
    parse_rate,
    parse_size,
)

__all__ = [
    "Table",
    "decode",
    "flag",
    "format_duration",
    "format_endpoint",
    "format_size",
    "load_toml",
    "parse_bool",
    "parse_count",
    "parse_duration",
    "parse_endpoint",
    "parse_name",
    "parse_prefix",
    "parse_rate",
    "parse_size",
    "printable",
    "quoted",
    "read_text",
]
