"""What makes a finished lens stale, besides the content of its small files."""

import json
import os

import pytest

from astropy_semilinear.io.catalog import Entry
from astropy_semilinear.survey import job as jobs
from astropy_semilinear.survey.job import Job, fingerprint, particulars, stored_row


def job_of(folder, noise, content=b"0" * 100):
    for name in ("a.fits", noise):
        (folder / name).write_bytes(content)
        os.utime(folder / name, (1e9, 1e9))
    entry = Entry("a", str(folder / "a.fits"), noise=str(folder / noise))
    return Job(entry, str(folder), {}, brief=True)


def finish(job):
    job.folder.mkdir()
    stamp = {"format_version": 1, "fingerprint": fingerprint(job)} | particulars(job.entry)
    for name, content in (("job.json", stamp), ("summary.json", {}), ("thumbnail.png", 0)):
        (job.folder / name).write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("name", "stands"), [("c_map.fits", True), ("b_ivar.fits", False), ("EUC_map.fits", False)]
)
def test_a_new_name_counts_if_it_changes_how_a_file_is_read(tmp_path, name, stands):
    finish(job_of(tmp_path, "b_map.fits"))
    assert bool(stored_row(job_of(tmp_path, name))) == stands


def test_mosaics_of_one_size_and_date_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_HASHED_BYTES", 10)
    finish(job := job_of(tmp_path, "b.fits"))
    assert stored_row(job)
    assert not stored_row(job_of(tmp_path, "b.fits", b"0" * 99 + b"1"))
