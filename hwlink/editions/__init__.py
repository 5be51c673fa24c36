"""What older editions do differently. It is frozen: recordings in tests/released hold it so.

Each table maps one of today's classes or functions to the stand-in that is called in its place.
"""

from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.loaded import Loaded
from hwlink.algorithms.pca.subspace import find_range, with_passes
from hwlink.algorithms.regression.wild import most_wild_rows
from hwlink.algorithms.sketching.sketcher import Drained
from hwlink.calibration.checking import Recheck
from hwlink.calibration.stages import Stages
from hwlink.crossbar.accumulate.chunks import Accumulator
from hwlink.crossbar.accumulate.draining import drain
from hwlink.crossbar.accumulate.plan import chunk_blocks
from hwlink.crossbar.accumulate.tolerance import TolerancePlanner
from hwlink.crossbar.accumulate.trials import thrifty_plan
from hwlink.crossbar.analog import AnalogCrossbar
from hwlink.crossbar.runner import Runner
from hwlink.edition import Edition
from hwlink.editions.first import accumulating, algorithms, calibration, crossbar, selftest
from hwlink.editions.second import accumulating as second_accumulating
from hwlink.editions.second import pca
from hwlink.selftest.runner import checks_for

SECOND = Edition(
    2,
    {
        thrifty_plan: second_accumulating.no_guess,
        Loaded.share_checksums: pca.keep_checksums,
        with_passes: pca.with_fixed_passes,
        find_range: pca.range_by_single_products,
    },
    defaults={
        "band": None,
        "decorrelate": False,
        "rig_checkpoint_rows": None,
        "patterns_on_rigs": False,
    },
)
FIRST = Edition(
    1,
    {
        **SECOND.stand_ins,
        Runner: crossbar.FirstRunner,
        AnalogCrossbar: crossbar.FirstCrossbar,
        chunk_blocks: accumulating.blocks_together,
        TolerancePlanner: accumulating.FirstPlanner,
        Accumulator: accumulating.FirstAccumulator,
        drain: accumulating.drain_by_host,
        Drained: algorithms.FirstDrained,
        most_wild_rows: algorithms.no_wild_rows,
        Loaded: algorithms.FirstLoaded,
        Centred.drop_rounding: algorithms.keep_rounding,
        with_passes: algorithms.with_plain_passes,
        Stages: calibration.FirstStages,
        Recheck: calibration.FirstRecheck,
        checks_for: selftest.first_checks,
    },
    defaults=SECOND.defaults,
)
EARLIER = {each.number: each for each in (FIRST, SECOND)}
