"""Reads [populations]: those beside the people, such as mosquitoes or animals."""

from typing import Any

from pydantic import BaseModel, Field

from kermack.errors import suggest
from kermack.model.language.document import Document


class _PopulationEntry(BaseModel, extra="forbid"):
    size: Any
    compartments: list[str] = Field(min_length=1)


def read_populations(document: Document) -> dict[str, str]:
    """The name of its population, for each compartment that does not hold people."""
    initial, members = document.content["initial"], dict[str, str]()
    for key, content in document.content.get("populations", {}).items():
        keys = ("populations", key)
        if not isinstance(content, dict):
            remedy = f'Write {key} = {{ size = 5000, compartments = ["Sm", "Im"] }}.'
            raise document.error(keys, "this is not a population.", remedy)
        compartments = document.validate(_PopulationEntry, content, *keys).compartments
        for member in compartments:
            if member not in initial:
                remedy = f"{suggest(member, initial)} Compartments are listed under [initial]."
                raise document.error(keys, f"'{member}' is not a compartment.", remedy)
            if member in members:
                cause = f"'{member}' is already in the population '{members[member]}'."
                raise document.error(keys, cause, "List each compartment once.")
            members[member] = key
        if [initial[member] for member in compartments].count("rest") != 1:
            cause = f"one compartment of '{key}' must take the rest of its size."
            remedy = f'Under [initial], write {compartments[0]} = "rest" and give the others sizes.'
            raise document.error(keys, cause, remedy)
        if len(members) == len(initial):
            cause = "no compartment is left for the people."
            raise document.error(keys, cause, "List only the compartments of other populations.")
    return members
