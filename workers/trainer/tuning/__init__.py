"""Training a model that suits its log, with no settings.

`holdout` sets the newest events aside, and `replay` predicts and then learns each of them.
`search` chooses the settings that need a fit, and `blend` those that do not, starting from
`defaults`. `sequence` adds the next-item head where it pays. `validation` replays the choice once
more, on models from `fits`. `reranker` trains the second stage on the lists that `examples` and
`shown` note, and `verdict` decides by that replay and by `measures` whether the model may go live.
`training` runs it all, on a `corpus`.
"""

from freshrank.workers.trainer.tuning.training import Live, Outcome, train

__all__ = ["Live", "Outcome", "train"]
