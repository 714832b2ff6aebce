import dataclasses

import pytest

from astropy_semilinear.results.settings import record_of, settings_of


def test_settings_are_frozen_and_come_back_from_their_record(quad_fit):
    settings = settings_of(quad_fit.settings, None)
    assert record_of(settings) == quad_fit.settings
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.maxiter = 3


def test_an_unknown_setting_is_refused(quad_fit):
    with pytest.raises(ValueError, match="unknown entries: strenght"):
        settings_of(quad_fit.settings | {"strenght": 1}, None)
