"""The commands compare and reproduce: their figures, their files and their warnings."""

import json
from pathlib import Path

import numpy as np
import pytest
import tensorly

from lrat_video import open_lrat
from tests.footage import gray, psnr, read


def test_compare_reports_what_its_files_hold(clip, run):
    result = run("compare", "clip.npy", "--max-rank", 60, "--psnr", 33)
    x, y, width, height = result["roi"]
    region = gray(clip)[:, y : y + height, x : x + width]
    folder = Path("outputs/clip")
    assert result["shape"] == [30, 30, 24]
    assert y <= 24 < 33 <= y + height  # The passer-by's rows.
    assert f"--roi {x},{y},30,30" in result["stderr"]
    assert result["lrat"]["psnr"] >= 33
    assert result["lrat"]["rank"] < result["modals"]["rank"] == 60
    saved = np.load(folder / "factors.npz")
    for name in ("lrat", "modals"):
        method = result[name]
        factors = [saved[f"{name}_factor_{mode}"] for mode in range(3)]
        fitted = np.rint(tensorly.cp_to_tensor((saved[f"{name}_weights"], factors))).clip(0, 255)
        assert method["psnr"] == pytest.approx(psnr(region, fitted.transpose(2, 0, 1)), abs=0.01)
        assert method["elements"] == (30 + 30 + 24) * method["rank"]
        assert method["bytes"] == (folder / f"{name}.lrat").stat().st_size
        assert method["decoded_psnr"] == pytest.approx(psnr(region, open_lrat(folder / f"{name}.lrat")[:]))
        assert method["decoded_psnr"] >= method["psnr"] - 0.31
    assert len(read(folder / "comparison.mp4")[0]) == 24
    assert json.loads((folder / "report.json").read_text())["lrat"] == result["lrat"]
    assert "already exists" in run("compare", "clip.npy", status=1)["error"]


def test_a_black_clip_has_rank_zero(tmp_path, run):
    np.save(tmp_path / "black.npy", np.zeros((3, 20, 20), np.uint8))
    result = run("compare", "black.npy")
    assert (result["lrat"]["rank"], result["lrat"]["psnr"], result["shape"]) == (0, 100, [20, 20, 3])
    assert not open_lrat("outputs/black/lrat.lrat")[:].any()


def test_too_few_terms_are_reported(clip, run):
    assert "cannot reach" in run("compare", "clip.npy", "--max-rank", 2, "--psnr", 50)["stderr"]


def test_the_papers_solver_and_penalty_rule_can_be_chosen(clip, run):
    options = ["--solver", "paper", "--penalty", "auto", "--max-rank", 10, "--max-iter", 50]
    result = run("compare", "clip.npy", *options)["lrat"]
    assert result["penalty"] > 0
    assert result["iterations"] == 50


def test_lobby_needs_at_most_32_terms(shared, run):
    result = run("compare", shared / "clips" / "lobby", "--roi", "100,45,30,30", "--psnr", 35.4)["lrat"]
    assert result["rank"] <= 32
    assert result["psnr"] >= 35.4


def test_reproduce_never_passes_another_clip_off_as_the_papers(clip, run):
    result = run("reproduce", "video", "--stand-in", "clip.npy", "--max-iter", 3)
    (video_run,) = result["video"].values()
    assert "stand-in" in video_run["label"].lower()
    assert not video_run["paper"]
    assert "Lobby" in result["stderr"]
    assert "Fountain" in result["stderr"]


def test_reproduce_puts_the_papers_table_beside_ours(run):
    cell = run("reproduce", "rank-table", "--trials", 1)["rank_table"]["cells"][0]
    assert cell["paper"]["mean"] == 2.28
    assert cell["estimate_rank"]["mean"] == cell["true_rank"]
    assert "2.28" in Path("outputs/reproduce/report.html").read_text()
