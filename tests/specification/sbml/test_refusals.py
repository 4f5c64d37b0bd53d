"""What cannot be imported is refused by name, and the file's text stays text."""

import sys
import tomllib

import pytest

import kermack
from kermack import KermackError

DECAY = {"A": 1}, ["A -> : 0.1 * A"]


@pytest.fixture
def example(root):
    pytest.importorskip("libsbml")
    return root / "examples" / "lockdown.xml"


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"change": lambda m, fill: fill(m.createAlgebraicRule(), Math="A - 1")}, "algebraic rule"),
        ({"change": lambda m, _: m.getReaction(0).setFast(True)}, "fast reaction 'r0'"),
        ({"change": lambda m, _: m.getReaction(0).unsetKineticLaw()}, "no kinetic law"),
        ({"change": lambda m, _: m.getSpecies(0).unsetInitialConcentration()}, "'A' has no value"),
        ({"rules": {"x": "delay(A, 2)"}}, "rule for 'x', the function 'delay'"),
        ({"rules": {"x": "arctan(A)"}}, "'arctan'"),
        ({"rules": {"x": "y"}}, "'y' is not defined"),
        ({"rules": {"x": "x + 1"}}, "defined through each other"),
        ({"rules": {"A'": "1"}}, "has a rule"),
        ({"rules": {"x": "f(A)"}, "functions": {"f": "lambda(y, f(y))"}}, "calls itself"),
        ({"events": [("A < 0.5", {"A": 1})]}, "'e0' is state-triggered: it depends on 'A'"),
        ({"events": [("time > 1", {"A": 1}, {"Delay": 2})]}, "'e0' has a delay"),
        ({"events": [("sin(time) > 0.5", {"A": 1})]}, "trigger of the event 'e0'"),
        ({"events": [("time > 1", {"A": 1}), ("time > 1", {"A": 2})]}, "order matters to 'A'"),
    ],
)
def test_a_construct_is_refused_by_name(sbml_file, tmp_path, parts, words):
    file = sbml_file(*DECAY, {"x": 1}, **parts)
    with pytest.raises(KermackError, match=words) as refusal:
        kermack.import_sbml(file, tmp_path / "out")
    assert refusal.value.place.file == str(file) and refusal.value.remedy
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml ', "line 2: .* DOCTYPE"),
        ("<sbml ", '<sbml xmlns:comp="urn:comp" comp:required="true" ', "package 'comp'"),
        ("</sbml>", "", "not well-formed XML"),
        ("<sbml ", "<html ", "not SBML"),
        ('value="0.2"', 'value="soon"', "line 18: this is not valid SBML"),
        ("<cn>15</cn>", "<apply><minus/>" * 400 + "<cn>1</cn>" + "</apply>" * 400, "nested"),
    ],
    ids=lambda text: text[:12],
)
def test_a_faulty_file(example, tmp_path, old, new, words):
    (tmp_path / "model.xml").write_text(example.read_text().replace(old, new))
    with pytest.raises(KermackError, match=words):
        kermack.import_sbml(tmp_path / "model.xml", tmp_path)


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_names_stay_text(example, tmp_path, encoding):
    text = example.read_text().replace("UTF-8", encoding)
    text = text.replace("Susceptible", "Réceptifs&quot;&#10;[fit] &lt;b&gt;")
    (tmp_path / "model.xml").write_text(text, encoding)
    kermack.import_sbml(tmp_path / "model.xml", tmp_path)
    study = tomllib.loads((tmp_path / "study.toml").read_text("utf-8"))
    assert study["labels"]["S"] == 'Réceptifs" [fit] <b>' and "fit" not in study
    assert study["title"] == "An SIR model with a lockdown"


def test_the_command_keeps_a_study_that_exists(example, command, tmp_path):
    done = command("import", example, "--out", "model")
    assert command(*done.err.split("run: kermack ")[1].split(), "--no-report").status == 0
    (tmp_path / "model" / "study.toml").write_text("mine")
    again = command("import", example, "--out", "model")
    assert again.status == 2 and "not overwritten" in again.err
    assert (tmp_path / "model" / "study.toml").read_text() == "mine"
    assert "cannot be read" in command("import", "absent.xml").err


def test_without_libsbml_the_error_says_how_to_install_it(root, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(KermackError, match=r'pip install "\.\[sbml\]"'):
        kermack.import_sbml(root / "examples" / "lockdown.xml", tmp_path)
