import csv
import json
import sys

import pyarrow.parquet
import pytest
from support.sample_findings import START, honest, lying
from vpm.protocol.errors import InputError
from vpm.report.data import to_json, write_csv, write_parquet

TABLES = ("segments", "paths", "intervals", "inconsistencies", "sla")


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_json_has_the_documented_keys():
    document = json.loads(to_json(lying()))
    link = document["segments"][4]
    assert (link["from"], link["to"], link["kind"], link["domain"]) == (5, 6, "link", None)
    assert (link["verdict"], link["packets"], link["lost"]) == ("inconsistent", 600_000, 12_340)
    assert (link["unverifiable_packets"], link["loss_intervals"], link["samples"]) == (0, 6, 6000)
    assert link["delay_ms"]["0.5"] == {"estimate": 7.5, "low": 6.75, "high": 8.25}
    assert document["inconsistencies"][0].items() >= {"from": 5, "to": 6, "kind": "count"}.items()
    assert document["start_ns"] == START


def test_json_carries_any_name_in_printable_ascii():
    name = "\x1b[2J\x7f\x9b\u202eñ"
    output = to_json(honest(name))
    assert output.isascii()
    assert output.isprintable()
    assert json.loads(output)["segments"][3]["domain"] == name


def test_csv_and_parquet_hold_the_same_rows_each_with_its_standing(tmp_path):
    write_csv(lying(), tmp_path)
    write_parquet(lying(), tmp_path)
    for name in TABLES:
        rows = pyarrow.parquet.read_table(tmp_path / f"{name}.parquet").to_pylist()
        spelled = [{key: "" if v is None else str(v) for key, v in row.items()} for row in rows]
        assert rows
        assert spelled == read_csv(tmp_path / f"{name}.csv")
    rows = [row for row in read_csv(tmp_path / "segments.csv") if row["domain"] == "X"]
    assert [(row["standing"], row["lost"], row["delay_p50_ms"]) for row in rows] == [
        ("self-reported", "0", "0.7"),
        ("by neighbours", "12340", "8.2"),
    ]


def test_an_empty_table_keeps_its_column_types(tmp_path):
    write_parquet(honest(), tmp_path / "empty")
    write_parquet(lying(), tmp_path / "full")
    for name in TABLES:
        paths = (tmp_path / folder / f"{name}.parquet" for folder in ("empty", "full"))
        empty, full = map(pyarrow.parquet.read_schema, paths)
        assert empty == full


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1+1"])
def test_a_name_is_never_a_spreadsheet_formula(tmp_path, name):
    write_csv(lying(name), tmp_path)
    assert read_csv(tmp_path / "sla.csv")[0]["domain"] == f"'{name}"


def test_parquet_without_pyarrow_names_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match="parquet extra"):
        write_parquet(honest(), tmp_path)
