import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import psutil
import pytest
from astropy import units as u
from astropy.table import QTable
from distributed import Client, LocalCluster

from astropy_semilinear import SIE, Observation, fit_catalog, fit_lens, read_result
from astropy_semilinear.cli import main
from astropy_semilinear.io.catalog import read_catalog
from astropy_semilinear.survey import job, processes, worker
from astropy_semilinear.survey.gallery import write_gallery
from astropy_semilinear.survey.job import Job, run_job
from astropy_semilinear.survey.table import results_table, write_table
from tests import scenes
from tests.survey import stand_in
from tests.survey.stand_in import held, wait_for

RADII = {"0047": 0.95, "=<b>$x&": 1.05}
OPTIONS = {"model": "sie", "lens_light": False, "progress": False}
FLAGS = ["--model", "sie", "--no-lens-light"]
STORED = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with a catalogue of two lenses, and their output from local workers."""
    folder = tmp_path_factory.mktemp("survey")
    for index, radius in enumerate(RADII.values()):
        scenes.write_lens(
            folder / f"{index}.fits", scenes.quad(SIE(radius, 0.25, 0.6), shape=34, noise=0.05)
        )
    (folder / "list.csv").write_text(
        "name,image\n" + "".join(f"{name},{i}.fits\n" for i, name in enumerate(RADII))
    )
    fit_catalog(folder / "list.csv", folder / "out", workers=1, **OPTIONS)
    assert not fitting_processes()
    (folder / "stored").mkdir()
    for index, name in enumerate(RADII):
        shutil.copy(
            folder / "out" / name / "fit.fits", stand_in.stored_fit(folder / f"{index}.fits")
        )
    return folder


@pytest.fixture
def work(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "moved"))


@pytest.fixture
def here(monkeypatch):
    """Lenses are fitted in this process, or not at all if their fit is stored."""
    lock = threading.Lock()

    def ask(request, **limits):
        with lock:
            return worker._run(*json.loads(json.dumps(request)))  # noqa: SLF001

    monkeypatch.setattr(worker, "_fit", stand_in.replaying(worker._fit))  # noqa: SLF001
    monkeypatch.setattr(job, "ask_process", ask)


def summaries(output):
    return {name: json.loads((output / name / "summary.json").read_text()) for name in RADII}


def stamps(output):
    return {path.parent.name: path.stat().st_mtime_ns for path in output.glob("[!.]*/fit.fits")}


def batch(work, *extra, **options):
    """Start the command line in a process of its own, with fitting processes that obey the test."""
    arguments = ["batch", "list.csv", "-o", "out", "-q", *FLAGS, *extra]
    return subprocess.Popen([sys.executable, stand_in.__file__, *arguments], cwd=work, **options)


def fitting_processes():
    return [each.popen for each in processes._alive]  # noqa: SLF001


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_local_workers_give_the_numbers_of_single_fits(finished):
    table = QTable.read(finished / "out/results.ecsv")
    assert list(table["name"]) == list(RADII)
    assert list(table["status"]) == ["ok", "ok"]
    assert u.allclose(
        table["einstein_radius"], list(RADII.values()) * u.arcsec, atol=0.01 * u.arcsec
    )
    alone = fit_lens(Observation.read(finished / "0.fits"), model=SIE(), lens_light=None)
    assert summaries(finished / "out")["0047"] == alone.summary()
    page = (finished / "out/index.html").read_text()
    assert "=&lt;b&gt;$x&amp;" in page
    assert "<b>$x" not in page


def test_a_second_run_fits_only_what_changed_and_a_bad_file_costs_only_itself(work, here, capsys):
    before = stamps(work / "out")
    (work / "out/0047/my notes.txt").write_text("mine")
    (work / "out/other").mkdir()
    (work / "out/other/thesis.tex").write_text("mine")
    shutil.copy(work / "1.fits", work / "0.fits")
    (work / "bad.fits").write_text("no image")
    with (work / "list.csv").open("a") as file:
        file.write('"#bad",bad.fits\ngone,gone.fits\nother,1.fits\n')
    assert main(["batch", str(work / "list.csv"), "-o", str(work / "out"), *FLAGS]) == 1
    assert "5/5" in capsys.readouterr().err
    table, after = QTable.read(work / "out/results.ecsv"), stamps(work / "out")
    assert list(table["status"]) == ["ok", "ok", "failed", "failed", "failed"]
    for message, words in zip(
        table["message"][2:], ("not a FITS file", "does not exist", "no batch wrote")
    ):
        assert words in message
    assert table["einstein_radius"][0].value == pytest.approx(1.05, abs=0.01)
    assert [after[name] == before[name] for name in RADII] == [False, True]
    assert (
        (work / "out/0047/my notes.txt").read_text()
        == (work / "out/other/thesis.tex").read_text()
        == "mine"
    )
    assert set(after) == set(RADII)


def test_other_settings_refit_and_a_time_limit_spoils_no_earlier_result(work, monkeypatch):
    monkeypatch.setattr(processes, "_START", stand_in.START)
    (work / "hold").touch()
    before = summaries(work / "out")
    table = fit_catalog(
        work / "list.csv", work / "out", time_limit=0.2 * u.s, **OPTIONS | {"model": "epl"}
    )
    assert all("time limit" in message for message in table["message"])
    assert summaries(work / "out") == before
    assert list(
        fit_catalog(work / "list.csv", work / "out", time_limit=0.2, **OPTIONS)["status"]
    ) == ["ok", "ok"]


@pytest.mark.parametrize(
    "blow",
    ["worker", *(pytest.param(s, marks=pytest.mark.slow) for s in (signal.SIGKILL, signal.SIGINT))],
)
def test_after_a_kill_a_second_run_loses_nothing_and_repeats_nothing(work, finished, here, blow):
    shutil.rmtree(work / "out/=<b>$x&")
    before = stamps(work / "out")
    (work / "hold").touch()
    with batch(work, "--workers", "1") as run:
        pid = held(work)
        os.kill(*((pid, signal.SIGKILL) if blow == "worker" else (run.pid, blow)))
        assert run.wait(60) == {"worker": 1, signal.SIGKILL: -9, signal.SIGINT: 130}[blow]
    wait_for(lambda: has_ended(pid))
    assert stamps(work / "out") == before
    if blow != signal.SIGKILL:
        table = QTable.read(work / "out/results.ecsv")
        assert list(table["status"]) == ["ok", "failed"]
        assert ("worker died" if blow == "worker" else "interrupted") in table["message"][1]
    (work / "out/.partial-left").mkdir()
    assert list(fit_catalog(work / "list.csv", work / "out", **OPTIONS)["status"]) == ["ok", "ok"]
    assert stamps(work / "out")["0047"] == before["0047"]
    assert summaries(work / "out") == summaries(finished / "out")
    assert not list((work / "out").glob(".*"))


def test_a_brief_output_has_the_same_numbers_and_no_file_of_an_earlier_fit(work, finished, here):
    shutil.copy(work / "1.fits", work / "0.fits")
    (work / "out/0047/my notes.txt").write_text("mine")
    arguments = ["batch", str(work / "list.csv"), "-o", str(work / "out"), "-q", *FLAGS]
    assert main([*arguments, "--brief"]) == 0
    left = {path.name for path in (work / "out/0047").iterdir()}
    assert left == {"job.json", "summary.json", "thumbnail.png", "my notes.txt"}
    brief, whole = summaries(work / "out")["0047"], summaries(finished / "out")["=<b>$x&"]
    assert brief | {"notes": []} == whole | {"notes": []}
    assert list(stamps(work / "out")) == ["=<b>$x&"]  # a whole output counts as done
    links = re.findall(r'(?:href|src)="(\./[^"]+)"', (work / "out/index.html").read_text())
    assert len(links) == 6
    assert all((work / "out" / unquote(link)).exists() for link in links)
    assert main(arguments) == 0
    assert set(stamps(work / "out")) == set(RADII)


@pytest.mark.slow
def test_a_process_serves_lens_after_lens_until_it_dies_runs_over_or_idles(tmp_path, monkeypatch):
    (tmp_path / "bad.fits").write_text("no image")
    (entry,) = read_catalog(QTable([{"name": "a", "image": str(tmp_path / "bad.fits")}]))
    bad = Job(entry, str(tmp_path / "out"), {"model": "sie", "lens_light": False})
    monkeypatch.setattr(processes, "_START", stand_in.START)
    monkeypatch.setattr(processes, "_IDLE_SECONDS", 1e3)

    def served():
        assert "not a FITS file" in run_job(bad)["message"]
        (process,) = fitting_processes()
        return process

    try:
        first = served()
        assert served() is first
        first.kill()
        first.wait()
        second = served()
        (tmp_path / "hold").touch()
        assert "time limit" in run_job(replace(bad, time_limit=0.05))["message"]
        assert second.poll() is not None
        (tmp_path / "hold").unlink()
        monkeypatch.setattr(processes, "_IDLE_SECONDS", 0.05)
        assert "not a FITS file" in run_job(bad)["message"]
        wait_for(lambda: not fitting_processes())
    finally:
        processes.stop_processes()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_dies(work, finished, quad):
    shutil.rmtree(work / "stored")
    shutil.rmtree(work / "out/0047")
    (work / "hold").touch()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        client.run(stand_in.install)  # the worker that replaces this one is an ordinary one
        with batch(work, "--scheduler", cluster.scheduler_address) as run:
            psutil.Process(held(work)).parent().kill()
            assert run.wait(180) == 0
        assert summaries(work / "out") == summaries(finished / "out")
        before = stamps(work / "out")
        table = fit_catalog(work / "list.csv", work / "out", client=client, **OPTIONS)
        assert list(table["status"]) == ["ok", "ok"]
        assert stamps(work / "out") == before
        result = scenes.fit(quad)
        there, local = (
            result.monte_carlo(5, executor=e, progress=False).parameters for e in (client, None)
        )
        assert np.array_equal(there, local)


def test_a_scheduler_that_goes_away_leaves_the_table_of_what_is_finished(work):
    (work / "out/results.ecsv").unlink()
    options = {"n_workers": 0, "processes": False, "dashboard_address": None, "protocol": "inproc"}
    with LocalCluster(**options) as cluster, Client(cluster, timeout=1) as client:

        def close_when_busy():
            wait_for(lambda: cluster.scheduler.tasks)
            cluster.close()

        closer = threading.Thread(target=close_when_busy)
        closer.start()
        with pytest.raises(ConnectionError, match="scheduler has gone away"):
            fit_catalog(work / "list.csv", work / "out", client=client, **OPTIONS)
        closer.join()
    assert list(QTable.read(work / "out/results.ecsv")["status"]) == ["ok", "ok"]


@pytest.mark.slow
def test_a_row_is_read_as_from_python_and_the_users_own_modules_are_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("regions", "numpy"):
        Path(f"{name}.py").write_text("open('ran', 'w').close()")
    mock = scenes.quad(shape=50, noise=0.05)
    scenes.write_fits("a.fits", scenes.sky((50, 50)).to_header(), SCI=mock.data, PSF=mock.psf)
    scenes.write_fits("w.fits", MAP=mock.noise**-2)
    row = {"name": "a", "image": "a.fits", "inverse_variance": "w.fits", "psf_effective": True}
    row |= {"ra": 150.1, "dec": 62.3, "cutout_size": 3.4}
    assert fit_catalog(QTable([row]), "out", **OPTIONS)["status"][0] == "ok"
    observation = read_result("out/a/fit.fits").observation
    assert (observation.shape, observation.psf_effective) == ((34, 34), True)
    assert observation.noise == pytest.approx(0.05)
    assert not Path("ran").exists()


@pytest.mark.parametrize("when", ["full already", "full"])
@pytest.mark.slow
def test_a_disk_that_fills_up_is_a_clear_error_and_spoils_nothing(work, when):
    def contents():
        return {path: path.read_bytes() for path in (work / "out").rglob("*") if path.is_file()}

    before = contents()
    shutil.copy(work / "1.fits", work / "0.fits")
    (work / when).touch()
    with batch(work, stderr=subprocess.PIPE, text=True) as run:
        (line,) = run.stderr.read().splitlines()
    assert run.returncode == 2
    assert "Cannot write in" in line
    assert contents() == before


def test_the_command_names_the_lenses_that_are_not_reliable(work, capsys):
    summary = summaries(work / "out")["0047"] | {"reliable": False, "flags": ["rival solution"]}
    (work / "out/0047/summary.json").write_text(json.dumps(summary))
    assert main(["batch", str(work / "list.csv"), "-o", str(work / "out"), "-q", *FLAGS]) == 0
    assert capsys.readouterr().out.startswith("0047 is not reliable: rival solution\n2 fitted (1 ")


def test_a_read_only_folder_is_a_clear_error(work, monkeypatch):
    def refuse(*args, **kwargs):  # permissions do not bind the superuser
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    with pytest.raises(OSError, match=r"Cannot write in .*out: Read-only"):
        fit_catalog(work / "list.csv", work / "out", **OPTIONS)


def test_the_gallery_shows_doubtful_lenses_first_and_is_split_into_pages(finished, tmp_path):
    good = summaries(finished / "out")["0047"] | {"status": "ok"}
    rows = [good | {"name": f"lens{i}"} for i in range(2500)]
    rows[2400] |= {"reliable": False, "flags": ["rival solution"]}
    write_gallery([*rows, {"name": "last", "status": "failed", "message": "<why>"}], tmp_path)
    page = (tmp_path / "index.html").read_text()
    assert page.index("&lt;why&gt;") < page.index(">lens2400<") < page.index(">lens0<")
    assert [path.read_text().count("<article") for path in sorted(tmp_path.iterdir())] == [
        1000,
        501,
        1000,
    ]
    write_gallery(rows[:5], tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_long_table_is_read_back_whole(tmp_path):
    names = [f"{'#' * (i % 2)}lens {i}" for i in range(2500)]
    rows = [{"name": name, "status": "ok", "einstein_radius": i} for i, name in enumerate(names)]
    write_table(results_table(rows), tmp_path / "results.ecsv")
    table = QTable.read(tmp_path / "results.ecsv")
    assert list(table["name"]) == names
    assert list(table["einstein_radius"].to_value("arcsec")) == list(range(2500))


def test_the_output_of_version_1_counts_as_done(tmp_path):
    shutil.copytree(STORED / "batch-v1", tmp_path, dirs_exist_ok=True)
    for name in ("fit.fits", "fit.png", "thumbnail.png"):
        (tmp_path / "out/a" / name).write_text("only their presence is checked")
    stored = QTable.read(tmp_path / "out/results.ecsv")
    table = fit_catalog(tmp_path / "list.csv", tmp_path / "out", time_limit=0.01, **OPTIONS)
    assert (table["status"][0], table["einstein_radius"][0]) == ("ok", stored["einstein_radius"][0])


@pytest.mark.slow
def test_a_lens_of_several_bands_is_one_row_and_its_page_shows_them_all(work, here):
    shutil.rmtree(work / "stored")
    scenes.write_lens(work / "red.fits", scenes.quad(SIE(0.95, 0.25, 0.6), shape=34, seed=2))
    (work / "bands.csv").write_text("name,image,band\na,0.fits,<g>\na,red.fits,r\n")
    (row,) = fit_catalog(work / "bands.csv", work / "bands", **OPTIONS)
    assert row["bands"] == "<g>; r"
    assert row["einstein_radius"].value == pytest.approx(0.95, abs=0.005)
    assert "&lt;g&gt;, r" in (work / "bands/index.html").read_text()
    assert list(QTable.read(work / "bands/a/bands.ecsv")["band"]) == ["<g>", "r"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*No second source")
def test_a_batch_searches_for_substructure_and_a_later_fit_drops_those_files(work, here):
    (work / "list.csv").write_text("name,image\n0047,0.fits\n")
    table = fit_catalog(work / "list.csv", work / "out", substructure=True, **OPTIONS)
    assert list(table["n_candidates"]) == [0]
    assert (work / "out/0047/substructure.png").exists()
    shutil.rmtree(work / "stored")
    table = fit_catalog(work / "list.csv", work / "out", n_sources=2, **OPTIONS)
    assert list(table["flags"]) == ["no second source"]
    assert np.isnan(table["distance_ratio"][0])
    assert not (work / "out/0047/candidates.ecsv").exists()
