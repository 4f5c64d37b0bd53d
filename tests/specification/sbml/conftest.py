import itertools

import pytest

import kermack


def _write(
    file,
    species,
    reactions=(),
    parameters=None,
    rules=None,
    starts=None,
    events=(),
    sizes=None,
    functions=None,
    change=None,
):
    """Reactions read "S + I -> 2 I: law", and a rule for "x'" is a rate rule.

    An event is its trigger, its assignments and any other attributes. A species is a concentration
    in the first compartment, unless a dictionary gives its attributes.
    """
    libsbml = pytest.importorskip("libsbml")
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()

    def fill(element, **attributes):
        for key, value in attributes.items():
            given = libsbml.parseL3FormulaWithModel(str(value), model) if key == "Math" else value
            assert getattr(element, f"set{key}")(given) == 0 and given is not None, (key, value)
        return element

    sizes = sizes or {"town": 1}
    for key, body in (functions or {}).items():
        fill(model.createFunctionDefinition(), Id=key, Math=body)
    for key, size in sizes.items():
        fill(model.createCompartment(), Id=key, Size=size, Constant=False)
    for key, given in species.items():
        plain = dict.fromkeys(("HasOnlySubstanceUnits", "BoundaryCondition", "Constant"), False)
        own = given if isinstance(given, dict) else {"InitialConcentration": given}
        fill(model.createSpecies(), Id=key, **plain | {"Compartment": next(iter(sizes))} | own)
    for key, value in (parameters or {}).items():
        fill(model.createParameter(), Id=key, Value=value, Constant=False)
    for key, formula in (rules or {}).items():
        rule = model.createRateRule() if key.endswith("'") else model.createAssignmentRule()
        fill(rule, Variable=key.rstrip("'"), Math=formula)
    for key, formula in (starts or {}).items():
        fill(model.createInitialAssignment(), Symbol=key, Math=formula)
    for number, text in enumerate(reactions):
        arrow, law = text.split(":")
        reaction = fill(model.createReaction(), Id=f"r{number}", Reversible=False, Fast=False)
        creators = reaction.createReactant, reaction.createProduct
        for create, side in zip(creators, arrow.split("->"), strict=True):
            for *count, key in filter(None, map(str.split, side.split("+"))):
                fill(create(), Species=key, Stoichiometry=float(*count or [1]), Constant=True)
        fill(reaction.createKineticLaw(), Math=law)
    for number, (trigger, assignments, *more) in enumerate(events):
        own = dict(*more)
        at_trigger = own.get("at_trigger", True)
        event = fill(model.createEvent(), Id=f"e{number}", UseValuesFromTriggerTime=at_trigger)
        was_true = own.get("was_true", True)
        fill(event.createTrigger(), Math=trigger, InitialValue=was_true, Persistent=True)
        for key in own.keys() & {"Priority", "Delay"}:
            fill(getattr(event, f"create{key}")(), Math=own[key])
        for key, formula in assignments.items():
            fill(event.createEventAssignment(), Variable=key, Math=formula)
    if change:
        change(model, fill)
    file.write_text(libsbml.writeSBMLToString(document), "utf-8")
    return file


@pytest.fixture(scope="session")
def sbml_file(tmp_path_factory):
    folder, numbers = tmp_path_factory.mktemp("sbml"), itertools.count()
    return lambda *parts, **more: _write(folder / f"model{next(numbers)}.xml", *parts, **more)


@pytest.fixture(scope="session")
def imported(sbml_file):
    """Writes a model and imports it. Gives the study file."""

    def run(*parts, **more):
        file = sbml_file(*parts, **more)
        kermack.import_sbml(file, file.with_suffix(".toml"))
        return file.with_suffix(".toml")

    return run
