"""Published models against SciPy, on equations that are read from libSBML apart from Kermack."""

import itertools
import math
import operator

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kermack

libsbml = pytest.importorskip("libsbml")

OPERATIONS = {
    "plus": lambda *x: sum(x),
    "times": lambda *x: math.prod(x),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "divide": operator.truediv,
    "power": operator.pow,
    "eq": operator.eq,
    "exp": math.exp,
    "ln": math.log,
    "piecewise": lambda a, test, b: a if test else b,
}


def compiled(node):
    if node.isNumber():
        value = node.getValue()
        return lambda _: value
    if node.isName():
        key = "time" if node.getType() == libsbml.AST_NAME_TIME else node.getName()
        return lambda of: of(key)
    operation = OPERATIONS[node.getName() or node.getOperatorName()]
    parts = [compiled(node.getChild(i)) for i in range(node.getNumChildren())]
    return lambda of: operation(*[part(of) for part in parts])


def solved(file, times):
    """Each species at these times. The compartments have size 1, and events set parameters."""
    document = libsbml.readSBML(str(file))
    for option in (
        "expandFunctionDefinitions",
        "promoteLocalParameters",
        "expandInitialAssignments",
    ):
        properties = libsbml.ConversionProperties()
        properties.addOption(option, True)
        assert document.convert(properties) == 0
    model = document.getModel()
    values = {x.getId(): x.getValue() for x in model.getListOfParameters()}
    values |= {x.getId(): x.getSize() for x in model.getListOfCompartments()}
    rules = {x.getVariable(): compiled(x.getMath()) for x in model.getListOfRules()}
    species = {x.getId(): x.getInitialConcentration() for x in model.getListOfSpecies()}
    reactions = list(model.getListOfReactions())
    laws = [compiled(x.getKineticLaw().getMath()) for x in reactions]

    def count(parts, key):
        return sum(x.getStoichiometry() for x in parts if x.getSpecies() == key)

    net = np.array(
        [
            [count(x.getListOfProducts(), k) - count(x.getListOfReactants(), k) for x in reactions]
            for k in species
        ]
    )

    def of(key):
        return rules[key](of) if key in rules else values[key]

    def slopes(time, state):
        values.update(zip(species, state.tolist(), strict=True), time=time)
        return net @ [law(of) for law in laws]

    events = {
        compiled(x.getTrigger().getMath().getChild(1))(of): x for x in model.getListOfEvents()
    }
    state, rows = np.array([*species.values()]), []
    for start, end in itertools.pairwise(
        [0, *sorted(x for x in events if x < times[-1]), times[-1]]
    ):
        for change in events[start].getListOfEventAssignments() if start else ():
            values[change.getVariable()] = compiled(change.getMath())(of)
        part = solve_ivp(
            slopes, (start, end), state, "DOP853", dense_output=True, rtol=1e-12, atol=1e-18
        )
        state = part.y[:, -1]
        for time in times[(times > start) & (times <= end)]:
            slopes(time, part.sol(time))
            rows.append([of(key) for key in species])
    return dict(zip(species, np.transpose(rows), strict=True))


@pytest.mark.parametrize("number", [249, 949, 955, 957, 958, 963, 964, 971, 983, 991])
def test_a_published_model_agrees_and_has_an_r0(shared_data, tmp_path, number):
    (file,) = (shared_data / "biomodels").glob(f"BIOMD*{number}_*.xml")
    kermack.import_sbml(file, tmp_path)
    simulation = kermack.load(tmp_path / "study.toml").simulate(threads=1)
    paths = simulation.draws
    for key, exact in solved(file, paths["time"].values).items():
        assert paths[key].values.ravel()[1:] == pytest.approx(
            exact, rel=1e-6, abs=1e-9 * max(exact)
        )
    assert simulation.summary["r0"] > 0
    assert not simulation.warnings
