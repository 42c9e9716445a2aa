"""Finds whether a cloud of particles rests on too few independent draws to be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from nlfgen.numpy_filters.particle_cloud import Cloud, offsets
from nlfgen.numpy_filters.particle_scheme import Scheme


@dataclass(frozen=True)
class Verdict:
    collapsed: bool = False
    draws: int = 0  # the generator's count when it was reached
    sound_variance: np.ndarray | float = 0.0  # just before the collapse
    last_variance: np.ndarray | float = 0.0


def judged(cloud: Cloud, variance_before: np.ndarray, last: Verdict) -> tuple[Cloud, Verdict]:
    """After an update. Resampling makes only copies, and it takes noise to part them.

    So besides a few heavy particles or their exact copies, one heavy family is a collapse if some
    variance lay between families. It lasts until the lost variance has come back or settled.
    """
    held = np.bincount(cloud.family, cloud.weights)
    families, collapsed = 1 / (held @ held), cloud.ess < Scheme.fewest_effective
    if not (collapsed or last.collapsed) and families >= Scheme.few_families:
        return cloud, last

    variance, lone = cloud.moments[1].diagonal(), families < Scheme.fewest_families
    spread = offsets(cloud.x, cloud.moments[0], cloud.angles)
    sums = np.array([np.bincount(cloud.family, row * cloud.weights) for row in spread])
    centres = sums / np.where(held > 0, held, 1)
    within = (spread - centres[:, cloud.family]) ** 2 @ cloud.weights
    renewed = np.min(within / variance, initial=1, where=variance > 0)

    sound = last.sound_variance if last.collapsed else variance_before
    settled = (last.last_variance / 2 < variance) & (variance <= last.last_variance)
    lost = variance < Scheme.regained * sound
    collapsed |= (lost & (~settled if last.collapsed else lone)).any()
    if renewed < Scheme.copies:
        collapsed |= families < Scheme.fewest_effective
    elif renewed < Scheme.parted:
        collapsed |= lone
    elif not collapsed:
        cloud = replace(cloud, family=np.arange(len(cloud.family)))
    return cloud, Verdict(bool(collapsed), last.draws, sound, variance)
