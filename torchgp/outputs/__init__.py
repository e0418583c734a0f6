"""How the columns of y are laid out as Gaussian problems, and back. Each layout is entered in `LAYOUTS`."""

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import GRADIENTS
from torchgp.model.model import GPModel
from torchgp.outputs.base import Outputs
from torchgp.outputs.coregionalized import Coregionalized, Fidelities
from torchgp.outputs.gradients import WithGradients
from torchgp.outputs.shared import Shared

LAYOUTS: dict[str, Outputs] = {
    "shared": Shared(),
    "correlated": Coregionalized(),
    "fidelities": Fidelities(),
    "gradients": WithGradients(),
}


def layout_of(model: GPModel, dataset: Dataset | None = None) -> str:
    """The key in `LAYOUTS` for this dataset; without one, for plain targets."""
    return "gradients" if dataset is not None and GRADIENTS in dataset.row_data else model.layout


def outputs_of(model: GPModel, dataset: Dataset | None = None) -> Outputs:
    return LAYOUTS[layout_of(model, dataset)]
