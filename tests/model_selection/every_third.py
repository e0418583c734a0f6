"""All that a new splitter needs."""

from torchgp.model_selection.splitters import Scheme, Splitter, folds_testing


class EveryThird(Splitter):
    def scheme(self, table):
        folds = folds_testing(table, [table.rows[start::3] for start in range(3)])
        return Scheme(self.situation, folds, (), table.copies, "every third row")
