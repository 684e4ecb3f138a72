import pytest

from peersim.output import Panel, Table, render
from peersim.output.latex import split
from peersim.output.latex_escaping import escape


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a_b & 5% #{$}", r"a\_b \& 5\% \#\{\$\}"),
        (r"\x^~", r"\textbackslash{}x\textasciicircum{}\textasciitilde{}"),
        ("<|>", r"\textless{}\textbar{}\textgreater{}"),
        ("[a]", "{}[a]"),
        ("*a", "{}*a"),
        ("a--b", "a-{}-b"),
        ("[-0.1, 2-3]", "{}[$-$0.1, 2-3]"),
        ("σ²α", r"$\sigma{}^{2}\alpha$"),
        ("Zoë Łódź", r"Zo\"{e} \L{}\'{o}d\'{z}"),
        ("a中", "a[U+4E2D]"),
    ],
)
def test_escaping(text, latex):
    assert escape(text) == latex


def test_numbers_have_a_true_minus_and_hanging_brackets():
    table = Table("T", ["", "x"], [Panel(None, [["a", "-0.500"], ["b", "(0.07)"]])])
    lines = render([table], "latex").splitlines()
    assert r"a & $-$0.500 \\" in lines
    assert r"b & (0.07\rlap{)}\phantom{0} \\" in lines


def test_splitting_keeps_every_cell_once_and_repeats_the_labels():
    rows = [[f"r{i}", *(f"{i}.{j:02}" for j in range(40))] for i in range(150)]
    table = Table("T", [""] * 41, [Panel("P", rows)], [[("", 1), ("A", 20), ("B", 20)]], ["N"])
    pieces = split(table)
    cells = [(row[0], cell) for piece in pieces for row in piece.rows for cell in row[1:]]
    assert sorted(cells) == sorted((row[0], cell) for row in rows for cell in row[1:])
    assert [list(piece.notes) for piece in pieces] == [[]] * (len(pieces) - 1) + [["N"]]
