"""From a config's model keys to a fitted posterior."""

from dataclasses import asdict
from functools import partial
from typing import Any

from torchgp.approximations import APPROXIMATIONS
from torchgp.data.encoding import TableEncoder
from torchgp.data.safeguards import asks_for
from torchgp.errors import InputError, Option, located, unknown_name
from torchgp.experiment.config import ModelConfig
from torchgp.gp import GP
from torchgp.io import spec
from torchgp.likelihoods import Binomial
from torchgp.parameters import constructor_keywords
from torchgp.posterior.members import rebuild
from torchgp.posterior.posterior import Posterior
from torchgp.solvers import SOLVERS
from torchgp.tables.inference import Needs
from torchgp.tables.schema import Schema
from torchgp.tables.table import name_key
from torchgp.tables.typed import TypedTable, with_gradients_by_input
from torchgp.tables.value_columns import VALUE_OPTIONS
from torchgp.training.options import Training

_PARTS = [key for key in ModelConfig.model_fields if key in constructor_keywords(GP)]


class ConfiguredModel:
    """A model's settings, checked before any data is read. Errors name keys under `path`.

    Without an `importer`, they cannot name the user's own code.
    """

    def __init__(self, config: ModelConfig, path: str = "", importer: spec.Importer | None = None) -> None:
        self.config = config
        self._from_spec = partial(spec.from_spec, path=path, importer=importer)
        self._path = path
        self._spec = {"type": "GP", **{key: getattr(config, key) for key in _PARTS}}
        if config.outputs == "correlated" and config.output_covariance is None:
            self._spec["output_covariance"] = True
        if config.outputs == "fidelities" and config.training is False and config.fidelity_factors is None:
            raise self._error("outputs", "Without training, fidelities need fidelity_factors.")
        gp = self._from_spec(self._spec)
        self.needs = Needs(
            takes_text=gp.kernel.takes_text,
            raw=config.auto or config.encoding is not None,
            counts=gp.likelihood.discrete,
            classes=(gp.likelihood.labels or ()) if isinstance(gp.likelihood, Binomial) else None,
            asks_for=partial(asks_for, gp),
        )
        self._check_auto()
        if config.mixture is not None and config.training is not False:
            raise self._error("mixture", "Its weights are for its models as they are, so it needs training: false.")
        self.training = None
        if config.training is not False:
            with located(self._key("training")):
                self.training = spec.dataclass_from_spec({} if config.training is True else config.training, Training)
        self.solver: Any = "auto"
        self.approximation: Any = None
        if config.solver not in ("auto", {"type": "auto"}):
            self.solver = spec.options_from_spec(config.solver, SOLVERS, self._key("solver"))
        if config.approximation not in (None, "none"):
            self.approximation = spec.options_from_spec(
                config.approximation, APPROXIMATIONS, self._key("approximation")
            )
        if self.approximation is not None and self.solver != "auto":
            raise self._error("approximation", "It solves its own system, so leave the solver on auto.")

    def _check_auto(self) -> None:
        if not self.config.auto:
            if self.config.time_limit is not None:
                raise self._error("time_limit", "It limits the automatic choice of a model, so it needs auto.")
            return
        unchosen = {key: [ModelConfig.model_fields[key].default] for key in (*_PARTS, "mixture", "training")}
        unchosen["outputs"] = ["auto", "shared"]  # Stored configs have the second written out.
        for key, values in unchosen.items():
            if getattr(self.config, key) not in values:
                raise self._error(key, "auto chooses and trains the whole model, so give one or the other.")

    def resolved_options(self) -> dict[str, Any]:
        """The keys for training, solver and approximation, with their defaults written out."""
        options: dict[str, Any] = {"training": self.config.training}
        if self.training is not None and not self.config.auto:
            options["training"] = asdict(self.training)
        for key, solver in {"solver": self.solver, "approximation": self.approximation}.items():
            if solver not in (None, "auto"):
                options[key] = {"type": solver.name, **asdict(solver)}
        return options

    def build(self, schema: Schema, member: Any = None) -> GP:
        """A new GP, or a mixture's `member`, whose kernel's `columns` name the features of the table's columns."""

        def features(column: Any) -> list[Any]:
            if not isinstance(column, str) or column in schema.features:
                return [column]
            for input_column in schema.inputs:
                if name_key(input_column.name) == name_key(column):
                    return list(input_column.features)
            raise self._error("kernel", str(unknown_name("column", column, schema.features)))

        gp = self._from_spec(member or self._spec, rename_column=None if self.needs.raw else features)
        if schema.classes:  # The table has them as 0 and 1, which labels that are numbers could be taken for.
            gp.likelihood.labels = schema.classes if isinstance(schema.classes[0], str) else None
        if gp.encoding is None:
            gp.encoding = TableEncoder.from_schema(schema)
            return gp
        with located(self._key("encoding")):
            gp.encoding = gp.encoding.for_file(schema)
        return gp

    def fit(self, rows: TypedTable, seed: int, training: dict[str, Any], cv: Any = None, **computing: Any) -> Posterior:
        """Train unless the config says not to, and condition. `training` holds keywords for training alone.

        `cv` says how `auto` holds rows out.
        """
        if self.config.auto:
            for keyword in rows.row_values.keys() - {"sample_weight"}:
                raise self._error("auto", f"It takes no {Option(VALUE_OPTIONS[keyword])}. Name a model yourself.")
            from torchgp.automatic.choice import auto  # It is slow to import, and each worker would pay.

            return auto(**self._arguments(rows), cv=cv, time_limit=self.config.time_limit, seed=seed, **computing)
        gp = self.build(rows.schema)
        if self.config.mixture is not None:
            with located(self._key("mixture")):
                others = [self.build(rows.schema, member) for member in self.config.mixture.get("models", ())]
                condition = partial(self.condition, rows=rows, seed=seed, **computing)
                return rebuild(self.config.mixture, [gp, *others], condition)
        if self.training is None:
            return self.condition(gp, rows, seed=seed, **computing)
        options = {"seed": seed, "training": self.training, "outputs": self.config.outputs, **training}
        with rows.naming_lines():
            return gp.fit(**self._arguments(rows), **options, **computing)

    def condition(self, gp: GP, rows: TypedTable, **computing: Any) -> Posterior:
        with rows.naming_lines():
            return gp.condition(**self._arguments(rows), **computing)

    def _arguments(self, rows: TypedTable) -> dict[str, Any]:
        return {
            "x": rows,
            "y": rows.y[:, 0] if rows.y.shape[1] == 1 else rows.y,
            "known_noise_variance": rows.known_noise_variance,
            **with_gradients_by_input(rows),
            "solver": self.solver,
            "approximation": self.approximation,
        }

    def _error(self, name: str, message: str) -> InputError:
        return InputError(f"{self._key(name)}: {message}")

    def _key(self, name: str) -> str:
        return f"{self._path}.{name}".lstrip(".")
