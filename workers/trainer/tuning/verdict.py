"""Telling a real difference between two replays from noise, and whether a model may go live."""

import math
from collections.abc import Mapping

import numpy as np

from freshrank.models.arrays import F64, I32
from freshrank.workers.trainer.tuning.measures.frame import OURS, Measured
from freshrank.workers.trainer.tuning.replay import Replayed

# To be rejected, a model must lose this share, by this many standard errors, on this many events.
_CLEAR_LOSS = 0.1
_CLEAR_ERRORS = 3.0
_LEAST_EVENTS = 200
# A step of tuning must win by _CAUTION ÷ √hits standard errors.
_CAUTION, _MOST_CAUTION = 20.0, 1.5
_LEAST_EVIDENCE = 1.65  # luck gives so many standard errors one time in twenty


def evidence(differences: F64, users: I32) -> float:
    """The sum of paired differences, in standard errors.

    One user's events rise and fall together, so the error is taken over users. It is taken about
    zero, so that n users can never give more than √n.
    """
    by_user = np.bincount(users, differences)
    spread = math.sqrt(np.square(by_user).sum())
    return float(by_user.sum() / spread) if spread else 0.0


def probably_better(differences: F64, users: I32, hits: int) -> bool:
    """Whether tuning should take a step. The fewer the hits, the more it trusts where it stands."""
    return evidence(differences, users) > min(_MOST_CAUTION, _CAUTION / math.sqrt(max(hits, 1)))


def clearly_better(differences: F64, users: I32) -> bool:
    """Whether a gain is sure enough for a part that makes requests dearer."""
    return evidence(differences, users) > _LEAST_EVIDENCE


def _clear_loss(ours: F64, theirs: F64, users: I32) -> bool:
    lost = ours.sum() < (1 - _CLEAR_LOSS) * theirs.sum()
    return bool(lost and evidence(ours - theirs, users) < -_CLEAR_ERRORS)


def clearly_worse(candidate: Replayed, rival: Replayed) -> bool:
    enough = np.count_nonzero(candidate.is_pair | (candidate.worth > 0)) >= _LEAST_EVENTS
    return bool(enough) and _clear_loss(candidate.gains(), rival.gains(), candidate.users)


def worse_list(candidate: Mapping[str, Measured], live: Mapping[str, Measured]) -> str | None:
    """Which of the other lists the live settings make clearly better, if any."""
    for name, (measure, users, scores) in candidate.items():
        ours, theirs = scores[OURS], (live[name].scores if name in live else scores)[OURS]
        if _clear_loss(ours, theirs, users):
            return (
                f"clearly worse than the live settings at {measure.label.lower()}, in "
                f"{len(users):,} cases ({measure.figure} {ours.mean():.4f} against "
                f"{theirs.mean():.4f}); remove fixed model settings, or retrain with tuning"
            )
    return None


def rejection(candidate: Replayed, rivals: Mapping[str, Replayed]) -> str | None:
    """Why the candidate must not go live, if there is a reason."""
    for name, rival in rivals.items():
        if clearly_worse(candidate, rival):
            figures = []
            if candidate.worth.any():
                figures.append(f"NDCG@10 {candidate.ndcg10():.4f} against {rival.ndcg10():.4f}")
            if candidate.is_pair.any():
                ours, theirs = candidate.pairwise_accuracy(), rival.pairwise_accuracy()
                figures.append(f"pairwise accuracy {ours:.3f} against {theirs:.3f}")
            return (
                f"clearly worse than {name} on {len(candidate.ranks):,} replayed events "
                f"({'; '.join(figures)}); remove fixed model settings, or retrain with tuning"
            )
    return None
