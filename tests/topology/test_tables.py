"""Tables that are no plain edge list: counts, unknown headers, lengths, adjacency lists and matrices."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st


def summary(files, text, name="x.txt"):
    return ", ".join(f"{a} {b} {cost}" for a, b, cost in files.links(name, text))


@pytest.mark.parametrize(
    ("text", "links", "note"),
    [
        ("3 2\n0 1\n1 2", "0 1 1, 1 2 1", "counts"),
        ("4 3\n1 2\n2 3\n3 4", "1 2 1, 2 3 1, 3 4 1", "counts"),
        ("3 2\n1 2 5\n2 3 6", "1 2 5, 2 3 6", "counts"),
        ("3,2\na,b\nb,c", "a b 1, b c 1", "counts"),
        ("3\n2\na b 5\nb c 6", "a b 5, b c 6", "counts"),
        ("3\n0 1 5\n1 2 6", "0 1 5, 1 2 6", "counts"),
        ("2 3\na b\nb c", "a b 1, b c 1", "counts"),
        ("3 2\nfrom to cost\na b 5\nb c 6", "a b 5, b c 6", "counts"),
        ("1 2\n2 3\n3 1", "1 2 1, 2 3 1, 3 1 1", "costs 1"),
        ("9 2\n1 2\n2 9", "9 2 1, 1 2 1, 2 9 1", "costs 1"),
        ("nodes 3\nedges 2\na b\nb c", "a b 1, b c 1", "counts"),
        ("4 3\n3 1\n1 4\n4 3\n2 1", "4 3 1, 3 1 1, 1 4 1, 4 3 1, 2 1 1", "parallel"),
        ("3 1\n3 5\n1 2", "3 1 1, 3 5 1, 1 2 1", "costs 1"),
        ("1 2\n1 0\n2 3", "1 2 1, 1 0 1, 2 3 1", "costs 1"),
        ("A,B\na,b\nb,c", "a b 1, b c 1", "header"),
        ("0,1,2\nOslo,Bergen,5\nBergen,Bodo,6", "oslo bergen 5, bergen bodo 6", "header"),
        ("0,1\nOslo,Bergen\nBergen,Bodo", "oslo bergen 1, bergen bodo 1", "header"),
        (",0,1,2\n0,7,8,5\n1,8,9,6", "7 8 5, 8 9 6", "header"),
        ("0,1,2\n1,2,5\n2,3,6\n3,0,7", "0 1 2, 1 2 5, 2 3 6, 3 0 7", "if pandas put it there"),
        (f"{1:.18e} {2:.18e}\n{2:.18e} {30:.18e}\n{30:.18e} {1:.18e}", "1 2 1, 2 30 1, 30 1 1", "costs 1"),
        ("Start,End\nOslo,Bergen", "oslo bergen 1", "header"),
        ("Hier,Dort\na,b\nc,d", "a b 1, c d 1", "header"),
        ("from,to,distance,Length (km)\na,b,5,7", "a b 7", "not read: 'distance'"),
        ('{"a": {"b": 3, "c": {"weight": 4}}, "b": {"a": 5}}', "a b (3, 5), a c 4", "both of its ends"),
        ("Device A,Device B\na,b", "a b 1", "costs 1"),
        ("Von,Nach\nOslo,Bergen\nBergen,Bodo", "oslo bergen 1, bergen bodo 1", "'Von' as source"),
        ("Links\nVon,Nach\na,b\nb,c", "a b 1, b c 1", "'Von' as source"),
        ("u v\n0 1\n1 2", "0 1 1, 1 2 1", "header"),
        ("Knoten 1;Knoten 2\nx;y", "x y 1", "header"),
        ("Nr,Von,Nach,Kosten\n1,a,b,5\n2,b,c,6", "a b 5, b c 6", "'Kosten' as cost"),
        ("Von,Nach,Latency,Cost\na,b,5,7", "a b 7", "header"),
        ("Von,Nach,Bandwidth\na,b,100", "a b 1", "not read: 'Bandwidth'"),
        ("Lokal,Port,Fern,Port\na,eth0,b,eth1\nb,eth2,c,eth1", "a b 1, b c 1", "'Fern' as target"),
        ("a b\nc d\nd e", "a b 1, c d 1, d e 1", "2 parts"),
        ("r1 r2\nr3 r4\nr4 r5", "r1 r2 1, r3 r4 1, r4 r5 1", "2 parts"),
        ("% sym\n1 2\n2 3", "1 2 1, 2 3 1", "costs 1"),
        ("from,to,distance\na,b,500\nb,c,10", "a b 500, b c 10", "taken as km"),
        ("from,to,length\na,b,0.5\nb,c,1.2", "a b 5, b c 12", "multiplied by 10"),
        ("from,to,length\na,b,n/a\nb,c,7", "a b 7, b c 7", "1 length in words"),
        ("a b c\nb a c\nc a b", "a b 1, a c 1, b c 1", "both of its ends"),
        ("a,b,c,d\nb,c\n", "a b 1, a c 1, a d 1, b c 1", "adjacency list"),
        ("a: b, c\nb: c\nc:", "a b 1, a c 1, b c 1", "adjacency list"),
        ("1: 2 3\n2: 1\n3: 1", "1 2 1, 1 3 1", "adjacency list"),
        ("a -> b\nb -> c", "a b 1, b c 1", "adjacency list"),
        ("a -- b\nb -- c", "a b 1, b c 1", "adjacency list"),
        ("a --- b\nb --> c\nc → d", "a b 1, b c 1, c d 1", "adjacency list"),
        ("New York -- Rome\nRome -- San Jose", "new-york rome 1, rome san-jose 1", "adjacency list"),
        ("Site 1 -- Site 2\nSite 2 -- Site 3", "site-1 site-2 1, site-2 site-3 1", "adjacency list"),
        ("1 -> 2 3\n2 -> 1 3\n3 -> 1 2", "1 2 1, 1 3 1, 2 3 1", "both of its ends"),
        ("1 -> 2 10\n2 -> 3 20", "1 2 10, 2 3 20", "is its cost"),
        ("a -> b 3\nb -> c 4", "a b 3, b c 4", "is its cost"),
        ("a -- San Jose: 1.5\na - c, 2", "a san-jose 3, a c 4", "is its cost"),
        ("a - x;b;3\nb;c - y;4", "a-x b 3, b c-y 4", None),
        ('[{"from": "a", "to": "b", "cost": 3, "delay": null}]', "a b 3", None),
        ("(0, 1)\n(1, 2)\n", "0 1 1, 1 2 1", "costs 1"),
        ("[('a', 'San Jose', 3), ('a', 'c', 4)]", "a san-jose 3, a c 4", None),
        ('[{"from": "a", "to": "b", "cost": 3}, {"to": "c", "from": "b", "cost": 4}]', "a b 3, b c 4", None),
        ("1 2 3\n2 3 1\n3 1 2", "1 2 3, 2 3 1, 3 1 2", "name it .adjlist"),
        ("0,2,5,1\n2,0,3,2\n5,3,0,3\n1,2,3,0", "0 1 2, 0 2 5, 0 3 1, 1 2 3, 1 3 2, 2 3 3", "matrix"),
        ("0 1 2\n1 0 1\n2 1 0", "0 1 1, 0 2 2, 1 2 1", "matrix"),
        ("3\n0 4 inf\n5 0 -1\n- 7 0", "0 1 (4, 5), 2 1 7", "above the matrix"),
        (",2,5\n2,,\n5,,", "0 1 2, 0 2 5", "matrix"),
        (",0,1,2\n0,0,3,0\n1,3,0,4\n2,0,4,0", "0 1 3, 1 2 4", "matrix"),
        (",5,2\n5,0,3\n2,3,0", "0 1 5, 0 2 2, 1 2 3", "3 by 3"),
        (",A,B\na,0,3\nb,3,0", "a b 3", "matrix"),
        (",10.0.0.2,10.0.0.1\n10.0.0.2,0,3\n10.0.0.1,3,0", "10-0-0-2 10-0-0-1 3", "matrix"),
        (",10,20\n10,0,3\n20,3,0", "10 20 3", "matrix"),
        ("From/To;a;b;c\na;;1,5;\nb;;;2\nc;;;", "a b 3, b c 4", "one-way"),
        ("a b c\na 0 1 0\nb 1 0 2\nc 0 2 0", "a b 1, b c 2", "matrix"),
        ("a,b,c\n0,1,0\n1,0,2\n0,2,0", "a b 1, b c 2", "matrix"),
        ("a,0,1,0\nb,1,0,2\nc,0,2,0", "a b 1, b c 2", "matrix"),
        (",c,a,b\na,0,0,1\nb,2,1,0\nc,0,0,2", "a b 1, b c 2", "matrix"),
        ("0\n3 0\n0 4 0", "1 0 3, 2 1 4", "matrix"),
        ("1 1 0\n1 1 1\n0 1 1", "0 1 1, 1 2 1", "3 self-loops"),
        ("0 1 5\n1 2 6\n2 0 7", "0 1 5, 1 2 6, 2 0 7", None),
        ("1|3|-1\n3|6|0", "as1 as3 1, as3 as6 1", "CAIDA"),
    ],
)
def test_tables(files, text, links, note):
    assert summary(files, text) == links
    assert files.said(note) if note else files.notes == []


def test_the_suffix_settles_what_the_rows_cannot(files):
    assert summary(files, "1 2 3\n2 3 1\n3 1 2", "x.adjlist") == "1 2 1, 1 3 1, 2 3 1"
    assert summary(files, "1 -> 2 3\n2 -> 4 5", "x.adjlist") == "1 2 1, 1 3 1, 2 4 1, 2 5 1"
    assert summary(files, "a: b c\nb: c", "x.adjlist") == "a b 1, a c 1, b c 1"
    assert summary(files, "0 5\n5 0", "x.edgelist") == "0 5 1"
    assert summary(files, "source target\n3 2\n0 1\n1 2") == "3 2 1, 0 1 1, 1 2 1"


def test_counts_keep_routers_with_no_link(files):
    assert list(files.load("x.txt", "4 2\n1 2 5\n2 3 6").routers) == ["1", "2", "3", "4"]


@pytest.mark.parametrize(
    ("text", "cost", "delay"),
    [
        ("from,to,delay_us\na,b,1500", 1, 1.5),
        ("from,to,latency\na,b,0.02 s", 1, 20),
        ("from,to,length (m)\na,b,50000", 50, 0.25),
        ("from,to,cost,distance_km\na,b,3,400", 3, 2),
        ("from,to,miles,delay\na,b,100,9", 161, 9),
        ("from,to,length\na,b,3000000", 3000000, None),
        ("a b {'delay': '5ms', 'weight': np.float64(2.0), 'load': {'a': 1}}", 2, 5),
        ("a b {'length': 600, 'delay': None}", 600, 3),
    ],
)
def test_units(files, text, cost, delay):
    assert [(link.cost, link.delay) for link in files.load("x.txt", text).links] == [(cost, delay)]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("4 5\n1 2 7\n2 3 7", 1, "does not count the 3 routers and 2 links"),
        ("0 1 0 0 1\n1 0 1 0 0\n0 1 0 1 0", 3, "5 columns has 3 rows"),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1", 3, "4 columns has 3 rows"),
        ("0 1 0 0 1\n1 0 1 0\n0 1 0 1 0", 2, "4 entries"),
        (",a,b,c\na,0,1,1\nbb,1,0,1\nc,1,1,0", 3, "row 'bb' has the place of column 'b'"),
        pytest.param("a " * 70_000, 1, "more than 65,536 columns", id="wide"),
        (",a,b\n,km,km\na,0,1\nb,1,0", 2, "has the place of column"),
        ("0 1 -2\n1 0 1\n1 1 0", 1, "above zero"),
        ("from,to,length\na,b,-2", 2, "cannot be -2"),
    ],
)
def test_wrong_tables(files, text, line, cause):
    files.refuses("x.txt", text, line, cause)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.permutations("01234"), min_size=3, max_size=6), st.integers(2, 4))
def test_rows_of_numbers_that_make_links_are_taken_for_nothing_else(files, rows, width):
    rows = [[a, b, *(str(int(cell) + 1) for cell in rest)][:width] for a, b, *rest in rows]
    network = files.load("x.txt", "\n".join(map(" ".join, rows)))
    counted = files.said("taken as the counts")
    assert not counted or (width, rows[0][1]) == (2, str(len(rows) - 1))
    assert {frozenset(link.ends) for link in network.links} == {frozenset(row[:2]) for row in rows[counted:]}
