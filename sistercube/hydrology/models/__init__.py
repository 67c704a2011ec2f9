"""The built-in models. A new one takes a file here and a line in `MODELS`."""

from sistercube.errors import InputError
from sistercube.hydrology.models.cemaneige import CemaNeigeGR4J
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.models.gr2m import GR2M
from sistercube.hydrology.models.gr4j import GR4J
from sistercube.hydrology.models.polynomial import Polynomial

MODELS: tuple[Definition, ...] = (
    GR4J(),
    CemaNeigeGR4J(),
    GR2M(),
    Polynomial("linear", degree=1),
    Polynomial("quadratic", degree=2),
)


def resolve_model(model: str | Definition) -> Definition:
    """The model that a name stands for. A user's `Model` stands for itself."""
    if isinstance(model, Definition):
        return model
    if callable(model):
        raise InputError(
            "a function needs bounds and inputs before it can serve as a model: wrap it as "
            "sc.Model(function, bounds={'k': (0, 1)}, inputs=['precipitation'])"
        )
    for known in MODELS:
        if isinstance(model, str) and model.lower().replace("_", "-") == known.name:
            return known
    raise InputError(
        f"there is no model {model!r}; model= (--model) takes "
        f"{', '.join(known.name for known in MODELS)}, or in Python an sc.Model of your own"
    )
