"""Remove each rule that places the final fit's grid in turn, and show what the fits lose.

Run ``python -m rules.final_fit`` in ``benchmarks``. Each image is searched once. These rules leave
the fitted pixels as they are, so the log evidences can be compared.
"""

import time
from unittest.mock import patch

import numpy as np
from fitting import fit_quietly, parallel_table

from astropy_semilinear.fitting.automatic import final, steps
from astropy_semilinear.search.final import placement

from .images import RESOLVED, bands_and_radius

CHANGES = {
    "nothing": (placement, "MOST_SIDE", placement.MOST_SIDE),
    "growth": (placement, "_GROWTH", 0),
    "faintest": (placement, "_FAINTEST_IN_SIGMA", 0),
    "finest": (placement, "_FINEST", 0),
    "least-side": (placement, "LEAST_SIDE", 1),
}


def fit_one(name):
    row = {"name": name}

    class Repeated(final.FinalFit):
        def fit(self):
            for rule, change in CHANGES.items():
                with patch.object(*change):
                    start, result = time.process_time(), super().fit()
                summary = result.summary()
                keys = "log_evidence", "einstein_radius", "einstein_radius_total_err"
                row[rule] = [*(summary[key] for key in keys), time.process_time() - start]
            return result

    with patch.object(steps, "FinalFit", Repeated):
        fit_quietly(bands_and_radius(name)[0])
    return row


def main():
    table = parallel_table("ablation-final-fit", fit_one, RESOLVED)
    evidence, radius, error, seconds = np.transpose(table["nothing"])
    for rule in list(CHANGES)[1:]:
        own = np.transpose(table[rule])
        print(
            f"Without {rule}: the log evidences change by {(own[0] - evidence).round()}, the radii "
            f"by at most {np.abs((own[1] - radius) / error).max():.1f} sigma, and the time by "
            f"{own[3].sum() / seconds.sum() - 1:+.0%}"
        )


if __name__ == "__main__":
    main()
