"""One point more or less changes nothing that a server can see, but through the noised values."""

import json

import numpy as np
import openpyxl
import polars as pl
import pytest

from common.errors import InputError
from common.kmeans import kernels
from common.protocol import messages as m
from tests.support.data_files import warnings_of
from tests.support.private_node import PrivateNode


def saved(folder, text, name="data.csv"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


@pytest.fixture
def counted(monkeypatch):
    """The exact answers. The noised ones are then the same, whatever the data."""
    exact = []

    def noised(values, sensitivity, rho):
        exact.append(values)
        return 7 * len(exact) + np.arange(len(values)), rho

    monkeypatch.setattr("edge_node.ledger.noised", noised)
    return exact


@pytest.mark.parametrize("rows", ["0,0\n", "0,0\n3,4\n"])
def test_whether_noise_is_used_again_does_not_depend_on_the_points(tmp_path, rows):
    file, played = saved(tmp_path, "x,y\n" + rows), []
    for scale in (1.0, 2.0):
        (node := PrivateNode(file)).join()
        played.append(node.ask(1e-6, scale=scale))
    assert played[0] == played[1]
    assert len(json.loads((tmp_path / "data.csv.ledger").read_text())["releases"]) == 1


def test_a_new_run_gets_no_old_answer(tmp_path, counted):
    for series, rows in enumerate(("1,1\n", "1,1\n2,2\n")):
        (node := PrivateNode(saved(tmp_path, "x,y\n" + rows))).join(series=series)
        node.ask()
    assert [answer.sum() for answer in counted] == [1, 2]


def give_every_order(start):
    """Returns all that the server has seen, and what the ledger holds."""
    node, seen = start(), []
    node.obey(m.Hold())
    for keys in ({}, {"features": ("y", "x"), "data.label_column": "note", "telemetry": True}):
        node.join(**keys)
        for scale in (1.0, 2.0, 1e-300):
            node.ask(scale=scale)
            node.ask(radii=np.ones(3), scale=scale)
            node.score(scale=scale)
        node.ask(rho=100.0)
        node.obey(m.Probe("comb", -30, 0, run=7, token=2))
        node.obey(m.SetTime(5, run=7, token=3))
        node.obey(m.Mute(run=7, token=4))
        node.obey(m.Refusal("late", final=False))
        node.obey(m.Goodbye(run=7, token=5))
        seen += [*node.seen, node.agent.hello()]
        node = start()
    return seen, node.ledger._read().releases


def test_the_orders_here_are_all_that_there_are():
    given = {m.Hold, m.Welcome, m.Transmit, m.Query, m.Probe, m.SetTime, m.Mute, m.Refusal}
    assert given | {m.Goodbye} == set(m.ServerMessage.__args__)


ROWS = "".join(f"{n}.5,{90 - n}.5\n" for n in range(6))
# A file, one more row, the node's own settings; and how many points it has without and with it.
NEIGHBOURS = {
    "a first point": ("x,y\n", "3,4\n", {}, 0, 1),
    "a column fills": ("x,y,z\n1,2,5\n3,4,\n5,6,\n", "7,8,9\n", {}, 3, 4),
    "an index repeats": ("index,x,y\n0,1,2\n1,3,4\n", "1,5,6\n", {}, 2, 3),
    "a second device": ("device,x,y\nb,1,2\nb,3,4\n", "a,5,6\n", {}, 0, 1),
    "a stranger's row": ("device,x,y\na,1,2\n", "b,5,6\n", {}, 1, 1),
}
UNREADABLE = {
    "a column turns numeric": ("x,y,note\n1,2,a\n3,4,b\n5,6,7\n", "7,8,9\n", {}, 3, 4),
    "the mark's vote": ("x;y\n1.234;2\n3.456;4\n", "5,5;6\n", {}, 2, 3),
    "text in a feature": ("x,y\n" + ROWS, "abc,1\n", {}, 6, 6),
    "an infinity": ("x,y\n" + ROWS, "inf,1e200\n", {}, 6, 6),
    "a mark in doubt": ("x\ty\n1\t2\n", "1,234\t5\n", {}, 1, 1),
    "an open quote": ("x,y,note\n1,2,a\n", '3,4,"b\n5,6,c\n', {}, 1, 3),
    "a cell too many": ("x,y\n" + ROWS, "1,2,3\n", {}, 6, 6),
    "a total": ("site,x,y\nn,1,2\ns,3,4\n", "Total,4,6\n", {}, 2, 3),
    "no device": ("site,x,y\na,1,2\n", ",3,4\n", {"device_column": "site"}, 1, 1),
    "no row of its own": ("site,x,y\nb,1,2\n", "a,3,4\n", {"device_column": "site"}, 0, 1),
    "a stray byte": ("x,y,note\n1,2,a\n", "3,4,\udc81\n", {}, 1, 2),
    "no header": ("0,1\n", "2.5,3.5\n", {"header": False, "columns": ("x", "y")}, 1, 2),
}


@pytest.mark.parametrize("case", [*NEIGHBOURS, *UNREADABLE])
def test_a_row_changes_nothing_else_for_any_order(tmp_path, counted, case):
    (text, row, keys, *points), views = (NEIGHBOURS | UNREADABLE)[case], []
    limit = None if case in NEIGHBOURS else 8  # with one, it does not read its file at the start
    for side, content in enumerate((text, text + row)):
        file = saved(tmp_path / str(side), content.encode(errors="surrogateescape"))
        counted.clear()
        views.append(give_every_order(lambda: PrivateNode(file, "a", limit, **keys)))  # noqa: B023
        assert counted[0].sum() == points[side]
    assert views[0] == views[1]


def test_only_a_run_without_privacy_is_told_the_columns(tmp_path):
    file = saved(tmp_path, "x,y,z\n1,2,3\n")
    assert PrivateNode(file).agent.hello().features is None
    assert PrivateNode(file).obey(m.Hold(wants_features=True)).features == ("x", "y", "z")
    with pytest.raises(InputError, match="private runs alone"):
        PrivateNode(file, max_epsilon=1).obey(m.Hold(wants_features=True))


def test_a_private_node_names_no_device_from_its_rows(tmp_path, counted):
    file = saved(tmp_path, "device,x,y\nb,1,2\nc,3,4\nc,5,6\n")
    node = PrivateNode(file, max_epsilon=4, devices_per_node=2)
    assert set(node.obey(m.Welcome(7, m.Settings(), ())).devices) == {"a/1", "a/2"}  # a link test
    with pytest.raises(InputError, match="List them"):
        node.join()
    (node := PrivateNode(file, devices=("c", "idle"))).join()
    node.ask()
    assert counted[0].reshape(2, -1).sum(axis=1).tolist() == [2, 0]


@pytest.mark.parametrize("epsilon", [None, 4])
def test_the_server_cannot_have_a_column_that_the_owner_left_out(tmp_path, epsilon):
    node = PrivateNode(saved(tmp_path, "x,y,pay\n1,2,3\n"), columns=("x", "y"))
    with pytest.raises(InputError, match="no column 'pay'"):
        node.join(epsilon, features=("pay",))


def test_no_order_works_on_the_points_unpaid_and_no_count_loads_a_kernel(tmp_path, monkeypatch):
    rng, worked = np.random.default_rng(0), []
    np.savetxt(file := tmp_path / "data.csv", rng.uniform(0, 100, (501, 2)), header="x y")
    node, sites, nearest = PrivateNode(file), rng.uniform(0, 100, (1000, 2)), kernels.plain.nearest
    monkeypatch.setattr(
        kernels.plain, "nearest", lambda *a: worked.append(len(a[0])) or nearest(*a)
    )
    monkeypatch.setattr(kernels.PointSet, "_compiled_nearest", None)
    node.join()
    for scale in (1.0, 2.0):
        node.score(sites, scale)
        node.ask(sites=sites, scale=scale)
    assert sum(worked) == 501


def sheet(path):
    book = openpyxl.Workbook()
    for row in (["A survey"], ["y", "x"], [2, 1.5], ["text", 0], [4.25, 3]):
        book.active.append(row)
    book.save(path)


X, Y = np.array([1.5, np.inf, 3]), np.array([2, 0, 4.25])
FORMS = {
    "title.csv": ('﻿A survey, 2024\n\n"Y";"X"\nm;m\n2;1,5\n;\n4,25;3\n', {}),
    "numpy.txt": ("# x y\n1.5e0  2\n7\n3\t4.25\n", {}),
    "wide.csv": ("x,y\r\n1.5,2\r\n3,4.25\r\n".encode("utf-16"), {}),
    "comma.csv": ("x|y\n1,500|2\n3|4,250\n", {"decimal": ","}),
    "bare.csv": ("a,1.5,2\nb,0,0\na,3,4.25\n", {"header": False, "device_column": "column1"}),
    "weka.arff": ("@relation r\n@attribute x real\n@attribute y real\n@data\n1.5,2\n3,4.25\n", {}),
    "book.xlsx": (sheet, {}),
    "named.npz": (lambda path: np.savez(path, x=X, y=Y), {}),
    "bare.npy": (lambda path: np.save(path, np.c_[X, Y]), {"columns": ("x", "y")}),
    "frame.parquet": (lambda path: pl.DataFrame({"y": Y, "x": X}).write_parquet(path), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_private_node_reads_each_format_by_its_header_and_settings(tmp_path, name):
    (content, keys), file = FORMS[name], tmp_path / name
    content(file) if callable(content) else saved(tmp_path, content, name)
    (node := PrivateNode(file, max_epsilon=4, **keys)).join()
    assert node.agent._joined.dataset.points.tolist() == [[1.5, 2], [3, 4.25]]


def test_without_a_header_it_takes_numbered_columns_or_refuses(tmp_path, caplog):
    node = PrivateNode(saved(tmp_path, "a;1,5;2\nb;1,234;3\n"), max_epsilon=4)
    node.join(features=("column3", "column2"))
    assert node.agent._joined.dataset.points.tolist() == [[2, 1.5]]
    assert "1 line not used" in warnings_of(caplog)
    assert "data.decimal" in warnings_of(caplog)
    with pytest.raises(InputError, match=r"(?s)no header that names .* data\.header=false"):
        node.join()


def test_a_padded_name_is_the_nodes_own_and_a_row_of_totals_is_doubted(tmp_path, caplog):
    node = PrivateNode(saved(tmp_path, "device,x,y\na\0\0,1,2\na,3,4\nTotal,4,6\n"), max_epsilon=4)
    node.join()
    assert node.agent._joined.dataset.points.tolist() == [[1, 2], [3, 4]]
    assert "line 4 is read as a point. If a total" in warnings_of(caplog)
