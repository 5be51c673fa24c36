import numpy as np

import hwlink
from hwlink_base import hadamard


def test_decoding_by_fft_changes_only_the_hosts_flops(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(300, 20))
    dense = hwlink.sketch(rows, 130, device="sim://", details=True)
    monkeypatch.setattr(hadamard, "MIN_FAST_LINES", 1)
    fast = hwlink.sketch(rows, 130, device="sim://", details=True)
    assert fast.matrix.tobytes() == dense.matrix.tobytes()
    changed = {key for key, count in (fast.ledger - dense.ledger).as_dict().items() if count}
    assert changed == {"host_flops"}
