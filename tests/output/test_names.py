import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peersim.formula.stored_names import stored_label, term_named
from peersim.output.latex_escaping import escape
from peersim.output.symbols import symbol_of


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("x", "Score"),
        ("xx", "xx"),
        ("peer(x)", "Peer mean of Score"),
        ("peer(log(x))", "Peer mean of log(Score)"),
        ("peer(x):girl", "Peer mean of Score × girl"),
        ("peer(x:girl)", "Peer mean of (Score × girl)"),
        ("race[T.white]:x", "Race: white × Score"),
        ("peer(race)[T.a:b [c]]", "Peer mean of Race: a:b [c]"),
        ("C(race, contr.treatment('a)'))[T.b]", "Race: b"),
        ("race[T.black]:girl", "Black × girl"),
        ("peer(`Time: start`)", "Peer mean of Time: start"),
        ("I(x ** 2)", "I(x ** 2)"),
    ],
)
def test_a_label_serves_every_term_that_holds_its_name(term, words):
    labels = {"x": "Score", "race": "Race", "race[T.black]": "Black"}
    assert term_named(term).label.words(labels) == words


def test_a_categorys_name_is_never_markup():
    assert escape(symbol_of("sigma2_eps[2]")) == r"$\sigma^2_{\varepsilon,2}$"
    assert escape(symbol_of("sigma2_eps[a_$]", "arm")).endswith(r"$ (arm = a\_\$)")


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.lists(st.sampled_from([*"()[]:,`'\n", "peer(", "C(", "[T."]), max_size=8), st.data())
def test_no_letter_of_a_name_is_lost(signs, data):
    signs.insert(data.draw(st.integers(0, len(signs))), "z")
    term = "".join(signs)
    assert "z" in stored_label(term) or "," in term  # C() drops its further arguments.
