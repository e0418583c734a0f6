"""How the columns of y are laid out as Gaussian problems, and back. Each layout is entered in `LAYOUTS`."""

from torchgp.data.dataset import Dataset
from torchgp.model.model import GPModel
from torchgp.outputs.base import Outputs
from torchgp.outputs.coregionalized import Coregionalized, Fidelities
from torchgp.outputs.shared import Shared

LAYOUTS: dict[str, Outputs] = {"shared": Shared(), "correlated": Coregionalized(), "fidelities": Fidelities()}


def outputs_of(model: GPModel, dataset: Dataset | None = None) -> Outputs:
    """The layout of this dataset; without one, of plain targets."""
    return LAYOUTS[model.layout]
