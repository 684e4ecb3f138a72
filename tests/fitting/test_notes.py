"""The catalogue of notes, the language of its templates, and the base of every result."""

import ast
import itertools
import pickle
import re
from pathlib import Path

import pytest
from noted import codes

import peersim
from peersim.notes import CATALOGUE, Note, Severity
from peersim.printing import Audience
from peersim.wording import Name, fill, on_command_line


def calls():
    """Each call of `Note.of` in the source."""
    for path in Path(peersim.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Note.of":
                yield node


def samples(name, template):
    """Values for a figure, of the type that the template needs, that take each of its branches."""
    specs = "".join(re.findall(rf"{{{name}(?:![pt])?:(\w+\(|[^}}]*}})", template))
    if re.search(r"(and|or|join|first|plural)\(", specs):
        return [["a"], list("abcdefghij")]
    return [0, 3] if "if(" in specs else [3]


@pytest.mark.parametrize("code", CATALOGUE)
def test_every_entry_is_written_in_full_in_every_branch(code):
    entry = CATALOGUE[code]
    names = sorted(entry.figures)
    for values in itertools.product(*(samples(name, entry.fact + entry.advice) for name in names)):
        figures = dict(zip(names, values, strict=True))
        with on_command_line({}):
            for_command = Note.of(code, **figures)
        for note in (Note.of(code, **figures), for_command):
            assert str(note.fact)
            assert not re.search(r"[{}]|//|^ | $|\w\(\)\w", str(note)), note
            assert pickle.loads(pickle.dumps(note)) == note


def test_the_source_uses_every_entry_and_gives_it_its_figures():
    used = set()
    for call in calls():
        code = ast.literal_eval(call.args[0])
        used.add(code)
        given = {keyword.arg for keyword in call.keywords}
        if None in given:  # It passes **figures.
            assert given - {None} <= CATALOGUE[code].figures, code
        else:
            assert given == CATALOGUE[code].figures, code
    assert used == set(CATALOGUE)


def test_a_wrong_code_or_figure_fails_loudly():
    with pytest.raises(KeyError, match="no note 'few_group'"):
        Note.of("few_group", groups=3)
    for figures in ({}, {"groups": 3, "pools": 2}):
        with pytest.raises(TypeError, match=r"takes the figures \['groups'\]"):
            Note.of("few_groups", **figures)


@pytest.mark.parametrize(
    ("template", "figure", "text"),
    [
        ("{x:.1f}", 0.25001, "0.3"),
        ("{x:count(row)}", 1, "1 row"),
        ("{x:count(row)}", [2000, 1, 5], "1 to 2,000 rows"),
        ("{x:if(a {x:if(b//c)}//d)}", True, "a b"),
        ("{x:if(a {x:if(b//c)}//d)}", [], "d"),
        ("{x:plural(is//are)}", ["a", "b"], "are"),
        ("{x}", ["a", "b"], "a, b"),
        ("{x:and()}", ["a", "b", "c"], "a, b and c"),
        ("{x:or()}", ["a", "b", "c"], "a, b or c"),
        ("{x:first(2)}", ["a", "b", "c"], "a, b and 1 more"),
        ("{--se} {--se:{x}} {--all_terms:True}", "normal", 'se= se="normal" all_terms=True'),
        ("{x:if({x}//no)}", "{a}//b", "{a}//b"),
    ],
)
def test_the_language_of_templates(template, figure, text):
    assert str(fill(template, {"x": figure})) == text


def test_a_reader_gets_the_fact_without_the_advice():
    remark = Note.of("few_groups", groups=3)
    caveat = Note.of("no_se", names=["lambda"], can_cluster=True)
    (read,) = Audience.READER.reads([remark, caveat])
    assert (read.code, read.severity, read.parts) == ("no_se", Severity.CAVEAT, caveat.fact.parts)
    assert Name("lambda", is_parameter=True) in read.parts
    assert Audience.READER.misses([remark, caveat, read]) == [remark, caveat]
    assert Audience.ANALYST.reads([remark, caveat]) == [remark, caveat]
    assert not Audience.READER.reads([caveat.for_analyst()])


def test_a_table_writes_the_names_in_a_note_as_it_does_in_its_rows(fit, pupils):
    def lambda_rule(frame):
        return {"lambda": 0.1, "x1": 1.0}

    lambda_rule.__name__ = "a lambda rule"  # This is no parameter, whatever it is called.
    result = fit(pupils, estimator=lambda_rule)
    printed = result.summary("markdown", labels={"x1": "Age"})
    assert "no standard error for λ, Age." in printed
    assert "'a lambda rule'" in printed
    assert all(type(note) is str for note in result.notes)


def test_every_result_takes_any_spelling_of_a_format_and_shows_in_a_notebook(result, pupils):
    balance = peersim.balance(pupils, "x1", group="group", permutations=0)
    for one in (result, result.sensitivity(), result.check(10, progress=False), balance):
        for format in ("LaTeX", " Markdown", "CSV"):
            assert one.summary(format) == one.summary(format.strip().lower())
        assert repr(one) == one.summary()
        assert "<table" in one._repr_html_()
        assert codes(one.summary())
        with pytest.raises(peersim.ConfigError, match="There is no format 'word'"):
            one.summary("word")
