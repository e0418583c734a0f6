"""A posterior as a small HTML table, which notebooks show."""

from html import escape
from typing import Any

from torchgp.model.summary import labelled_values, outline
from torchgp.parameters import snapshot
from torchgp.posterior.parts import Parts

_MOST_VALUES = 12


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        texts = (
            [f"{key} {_shown(one)}" for key, one in value.items()]
            if isinstance(value, dict)
            else list(map(_shown, value))
        )
        return ", ".join(texts[:_MOST_VALUES]) + f" and {len(texts) - _MOST_VALUES} more" * (len(texts) > _MOST_VALUES)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def as_html(parts: Parts) -> str:
    """Nothing is solved for it."""
    model, report, targets = snapshot(parts.models[0]), parts.blocks[0].first_report, parts.target_names
    first = f" (of {targets[0]}; each output has its own)" * (len(parts.models) > 1)
    rows: dict[str, Any] = {"inputs": parts.input_names, "targets": targets, "kernel": outline(model.kernel) + first}
    rows |= {name: type(part).__name__ for name in ("noise", "transform") if (part := getattr(model, name)) is not None}
    rows |= labelled_values(model, parts.feature_names, targets)
    approximate = any(block.solver.approximate for block in parts.blocks) or model.noise_part.heavy
    rows["solver"] = f"{report.solver}, {'approximate' if approximate else 'exact'}"
    for history in parts.histories[:1]:
        rows["training"] = f"{len(history.losses)} steps in {history.seconds:.1f} s; {history.stop_reason}"
        rows |= {"choice": history.choice.summary()} if history.choice else {}
    left = 'style="text-align: left"'
    body = "".join(f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(_shown(v))}</td></tr>" for k, v in rows.items())
    return f"<table><caption {left}><b>Posterior</b> on {len(parts.data.x):,} rows</caption>{body}</table>"
