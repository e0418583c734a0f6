"""A table's columns as a series' time and covariates."""

from dataclasses import replace

from torchgp.data.encoding import TableEncoder
from torchgp.forecasting.series import Covariate
from torchgp.tables.columns import NewCategory


def series_encoder(table_encoder: TableEncoder, time: int) -> TableEncoder:
    """From the encoder that `auto` has for a table. Here numbers go on beyond their range, and a time has no gaps.

    Args:
        time: The place of the times among its columns.
    """
    columns = [replace(column, reach=(), seen=(), cycles=()) for column in table_encoder.columns]
    columns[time] = replace(columns[time], gaps=False)
    return TableEncoder.from_schema(replace(table_encoder.schema, inputs=tuple(columns)))


def covariates_of(encoder: TableEncoder, time: int) -> tuple[Covariate, ...]:
    """That a number is missing has an effect of its own."""
    covariates = []
    for place, (column, span) in enumerate(zip(encoder.columns, encoder.spans(), strict=True)):
        if place == time or not span:
            continue
        if column.numeric:
            covariates += [Covariate(name, (feature,)) for name, feature in zip(column.features, span, strict=True)]
        else:
            covariates.append(Covariate(column.name, tuple(span), column.new_category is NewCategory.NEW_CODE))
    return tuple(covariates)
