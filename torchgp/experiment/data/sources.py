"""The rows that a config's `data` section names: a table, SARCOS, or the simulated arm."""

from dataclasses import dataclass, replace

import numpy as np

from torchgp.errors import InputError, check_names, located
from torchgp.experiment.config import ArmData, DataConfig, SarcosData, TableData
from torchgp.experiment.data import arm, sarcos
from torchgp.experiment.situations import Situations, stated_columns
from torchgp.tables.columns import Column
from torchgp.tables.inference import PLAIN_NEEDS, Needs, read_training_table
from torchgp.tables.opening import advising_on, open_beside, open_table
from torchgp.tables.schema import Schema
from torchgp.tables.table import Table, name_key
from torchgp.tables.typed import TypedTable, read_test_table
from torchgp.tables.value_columns import named_by


@dataclass(frozen=True)
class Source:
    """What a config's `data` names, once read. `test` is None if it has no test rows of its own."""

    description: str
    situations: Situations
    test: TypedTable | None = None

    @property
    def rows(self) -> TypedTable:
        return self.situations.rows


def load_source(config: DataConfig, seed: int, needs: Needs = PLAIN_NEEDS) -> Source:
    """Simulate or read the data."""
    if isinstance(config, TableData):
        table = open_table(config.path, config.format, [*config.target, *(config.inputs or ())])
        return read_source(table, config, needs)
    if needs.takes_text:
        raise InputError(f"A string kernel needs a table with a column of text, and {config.source} has only numbers.")
    if isinstance(config, SarcosData):
        return _load_sarcos(config)
    assert isinstance(config, ArmData)
    return _simulate_arm(config, seed)


def read_source(table: Table, config: TableData, needs: Needs) -> Source:
    """From the config's `table`, which is open already."""

    def asks_for(name: str, inputs: int) -> bool:
        return name_key(name) == name_key(config.order_by or "") or needs.asks_for(name, inputs)

    rows = read_training_table(
        table,
        config.target,
        inputs=config.inputs,
        ignore=config.ignore,
        categorical=config.categorical,
        numeric=config.numeric,
        noise_column=config.noise_column,
        noise_std_column=config.noise_std_column,
        value_columns=named_by(config),
        needs=replace(needs, asks_for=asks_for),
    )
    test = None
    if config.test_path and not config.folds:
        with advising_on("test"):
            second = open_beside(table, config.test_path, config.test_sheet, config.test_skip_lines, rows.schema.layout)
            test = read_test_table(second, rows.schema, allow_unseen=config.allow_unseen)
    stated = config.groups, config.places, [config.order_by] if config.order_by else None
    situations = Situations(rows, *(stated_columns(table, rows, names) for names in stated))
    return Source(table.path.name, situations, test)


def _simulate_arm(config: ArmData, seed: int) -> Source:
    schema, torques = _robot_schema(config.links, config.target)

    def simulate(count: int, stream: int) -> TypedTable:
        return _numbered(schema, *arm.simulate(count, config.links, config.noise_std, stream), torques)

    # The test rows have their own stream, so that they are the same whatever the number of training rows.
    test = simulate(config.test_rows, 2 * seed)
    rows = simulate(config.rows, 2 * seed + 1)
    return Source(f"simulated arm with {config.links} links", Situations(rows), test)


def _load_sarcos(config: SarcosData) -> Source:
    schema, torques = _robot_schema(sarcos.JOINTS, config.target)
    matrices = sarcos.load()
    available = min(matrix.shape[1] for matrix in matrices) - sarcos.INPUTS
    if max(torques) >= available:
        raise InputError(f"data.target: this copy of SARCOS has only the first {available} of the seven torques.")
    rows, test = (
        _numbered(schema, matrix[:, : sarcos.INPUTS], matrix[:, sarcos.INPUTS :], torques) for matrix in matrices
    )
    kept, held_out = sarcos.split_rows(config.split)
    test = test if held_out is None else rows.take(held_out)
    return Source(f"SARCOS, {config.split} split", Situations(rows.take(kept)), test)


def _robot_schema(joints: int, targets: list[str]) -> tuple[Schema, list[int]]:
    inputs, torques = arm.column_names(joints)
    with located("data.target"):
        check_names("target", targets, torques)
    schema = Schema(tuple(map(Column, inputs)), targets=tuple(targets), layout=(*inputs, *torques))
    return schema, [torques.index(name) for name in targets]


def _numbered(schema: Schema, x: np.ndarray, torques: np.ndarray, chosen: list[int]) -> TypedTable:
    return TypedTable(schema, x, torques[:, chosen], np.arange(1, len(x) + 1))
