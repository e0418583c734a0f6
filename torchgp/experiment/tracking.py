"""`tracking: mlflow`: each member as a run of an MLflow experiment."""

import math
import os
import re
import time
from pathlib import Path
from typing import Any

from torchgp.errors import InputError
from torchgp.experiment.config import with_dotted_keys
from torchgp.experiment.folder import Outcome
from torchgp.experiment.grid import as_expression
from torchgp.experiment.members import Member
from torchgp.experiment.report.page import BASELINES, METRICS
from torchgp.runtime.progress import warn

_LOGGED = (*METRICS, *BASELINES, "situations", "targets", "seconds", "log_marginal_likelihood", "peak_memory_bytes")
_LONGEST_VALUE = 6000


class Tracker:
    """Logs to `$MLFLOW_TRACKING_URI`, or else to mlflow.db in the current folder. No config can name a server."""

    def __init__(self, experiment: str) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        try:
            import mlflow
        except ImportError:
            raise InputError("tracking: mlflow needs MLflow. Install it with: pip install 'torchgp[mlflow]'") from None
        uri = os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{Path('mlflow.db').resolve().as_posix()}"
        try:
            self._client = mlflow.MlflowClient(uri)
            found = self._client.get_experiment_by_name(experiment)
            self._experiment = found.experiment_id if found else self._client.create_experiment(experiment)
        except Exception as error:  # Each kind of store has errors of its own.
            raise InputError(f"tracking: Cannot open the MLflow experiment {experiment!r}: {error}") from error

    def log(self, member: Member, outcome: Outcome, folder: Path) -> None:
        """Unless it is there already. A store that fails does not stop the run, and the next run fills the gap."""
        status = "FINISHED" if outcome.error is None else "FAILED"
        query = f"tags.`torchgp.digest` = '{member.digest}' and attributes.status = '{status}'"
        try:
            if not self._client.search_runs([self._experiment], query, max_results=1):
                self._client.set_terminated(self._create_run(member, outcome, folder), status)
        except Exception as error:
            warn(f"{member} was not logged to MLflow: {error}")

    def _create_run(self, member: Member, outcome: Outcome, folder: Path) -> str:
        from mlflow.entities import Metric, Param

        tags = {
            "torchgp.digest": member.digest,
            "torchgp.data_digest": member.data_digest,
            "torchgp.error": outcome.error and outcome.error[:_LONGEST_VALUE],
            "mlflow.source.git.commit": (outcome.metrics.get("git") or {}).get("commit"),
        }
        tags = {key: value for key, value in tags.items() if value}
        run = self._client.create_run(self._experiment, tags=tags, run_name=str(member)).info.run_id
        settings = member.settings | {"seed": member.seed, "fold": member.fold + 1}
        parameters = [Param(key, as_expression(value)[:_LONGEST_VALUE]) for key, value in _flattened(settings).items()]
        numbers = _flattened({key: outcome.metrics.get(key) for key in _LOGGED})
        now = round(1000 * time.time())
        metrics = [Metric(key, value, now, 0) for key, value in numbers.items() if math.isfinite(value)]
        self._client.log_batch(run, metrics, parameters)
        for name in outcome.files:
            self._client.log_artifact(run, str(folder / name))
        return run


def _flattened(values: dict[str, Any]) -> dict[str, Any]:
    """By dotted keys, in the characters that MLflow allows."""
    return {re.sub(r"[^\w. -]", "_", key): value for key, value in with_dotted_keys(values).items()}
