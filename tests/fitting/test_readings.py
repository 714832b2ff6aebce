"""The choice between a search's winner and a runner-up with more evidence."""

from dataclasses import replace
from types import SimpleNamespace

from astropy_semilinear import SIE
from astropy_semilinear.checks import flags
from astropy_semilinear.fitting.readings import better_of
from astropy_semilinear.search.refine import challenger


def test_only_a_lens_of_about_the_same_size_and_more_evidence_challenges():
    winner, *others = (
        SimpleNamespace(radius=radius, gain=gain)
        for radius, gain in ((1, 100), (0.5, 300), (1.02, 90), (1.1, 110), (0.9, 120))
    )
    assert challenger(winner, others) is others[3]
    assert challenger(winner, others[:2]) is None


def test_the_more_probable_fit_wins_or_casts_doubt(quad_fit):
    def against(other, cost):
        return better_of((quad_fit, SimpleNamespace(cost=10)), (other, SimpleNamespace(cost=cost)))

    smaller = replace(quad_fit, lens=SIE(0.85, 0.25, 0.6))
    assert against(smaller, 11) is quad_fit
    assert against(smaller, 9) is smaller
    assert against(replace(quad_fit, flags=[flags.NO_COUNTER_IMAGE]), 9) is quad_fit
    doubted = against(replace(smaller, flags=[flags.NO_COUNTER_IMAGE]), 9)
    assert doubted.lens is quad_fit.lens
    assert not doubted.reliable
    assert "0.85 arcsec has more evidence" in doubted.notes[0]
