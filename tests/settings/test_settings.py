import re
from pathlib import Path

import pytest

import bids_hmri
from bids_hmri.cli import tools
from bids_hmri.cli.options import build_parser, settings_from
from bids_hmri.settings.loading import all_fields
from bids_hmri.settings.reference import reference_page

ROOT = Path(__file__).parents[2]


def parse(*words):
    return settings_from(build_parser().parse(["in", "out", "participant", *map(str, words)]))


def test_file_then_set_then_flags(tmp_path):
    (tmp_path / "s.toml").write_bytes(
        '[decay]\r\nfit = "ols"\r\nwls_passes = 2\r\nmin_echoes = 3\r\n'.encode("utf-16")
    )
    settings = parse(
        "--config_file",
        tmp_path / "s.toml",
        "--set",
        "decay.fit=nlls",
        "decay.wls_passes=4",
        "--decay_fit=rician",
        "--n_cpus",
        3,
        "--no_align",
    )
    assert (settings.decay.fit, settings.decay.wls_passes, settings.decay.min_echoes) == ("rician", 4, 3)
    assert (settings.run.nprocs, settings.align.enabled) == (3, False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "decay.fitt=ols"], "Did you mean 'decay.fit'"),
        (["--set", "smoothing=4"], "Did you mean 'space.smoothing'"),
        (["--set", "repeats.k=-1"], "repeats.k is '-1'"),
        (["--set", "maps.errors"], "KEY=VALUE"),
        (["--smoothing", "1_0"], "plain number"),
        (["--denoice"], "Did you mean '--denoise'"),
        (["--output-spaces", "MNI:res-x"], "NAME:res-MM"),
        (["--contrast", "age"], "needs --formula"),
        (["--transmit", "unicort", "--no-anatomy"], "needs tissue maps"),
    ],
)
def test_mistakes_are_explained(words, message):
    with pytest.raises(bids_hmri.HmriError, match=re.escape(message)) as caught:
        parse(*words)
    assert caught.value.exit_code == 2


def test_saved_settings_can_be_fed_back(tiny):
    tiny.standard().run(
        "--decay-fit", "nlls", "--set", "maps.r1_limits=0.7,2", "--metadata", "T1w:FlipAngle=21"
    )
    saved = tiny.output / "sub-01/log/sub-01_settings.toml"
    assert bids_hmri.load_settings(saved).maps.r1_limits == (0.7, 2)
    assert tiny.run("--config-file", saved)["R1map"][:2].max() == 0
    assert "skipped" in tiny.text


def test_every_setting_is_documented_and_used():
    assert (ROOT / "docs/settings.md").read_text() == reference_page(), (
        "run `bids-hmri-tools settings --markdown > docs/settings.md`"
    )
    declaring = {ROOT / f"bids_hmri/settings/{name}.py" for name in ("schema", "group")}
    source = "".join(path.read_text() for path in set(ROOT.glob("bids_hmri/**/*.py")) - declaring)
    assert [key for key, _ in all_fields() if f".{key.split('.')[1]}" not in source] == []


def test_spoiling_tool_prints_settings(tmp_path, capsys):
    words = (
        "spoiling --flip-angles 6 21 --tr-ms 25 25 --phase-increment-deg 137 --gradient-ms 3.3876 "
        "--gradient-mt-per-m 26"
    )
    assert tools.main(words.split()) == 0
    (tmp_path / "s.toml").write_text(capsys.readouterr().out)
    assert bids_hmri.load_settings(tmp_path / "s.toml").spoiling.b == pytest.approx(
        (-0.0485, 0.0496, 0.982), abs=1e-3
    )


@pytest.mark.parametrize(
    ("value", "remedy"), [("7", "Upgrade bids-hmri"), ('"1"', "plainly"), ("0", "plainly")]
)
def test_an_unknown_format_is_refused(tmp_path, value, remedy):
    (tmp_path / "s.toml").write_text(f"format = {value}")
    with pytest.raises(bids_hmri.HmriError, match=remedy):
        bids_hmri.load_settings(tmp_path / "s.toml")


def test_a_switch_that_turns_a_step_off_says_so_in_a_sentence():
    helps = {flag: action.help for action in build_parser()._actions for flag in action.option_strings}
    for flag in ("--no-align", "--no-anatomy", "--skip-bids-validation"):
        assert re.fullmatch(r"[A-Z][^:]+\.", helps[flag]), helps[flag]


@pytest.mark.parametrize("line", ["", *(f"format = {number}" for number in range(1, 6))])
def test_a_file_of_any_format_gets_todays_defaults_for_what_it_leaves_out(tmp_path, line):
    (tmp_path / "s.toml").write_text(f"{line}\n[denoise]\nenabled = true")
    assert bids_hmri.load_settings(tmp_path / "s.toml") == bids_hmri.load_settings(
        values={"denoise.enabled": True}
    )


@pytest.mark.parametrize(
    ("method", "auto", "meant"),
    [("auto", "ratio", "ratio"), ("auto", "joint", "auto"), ("body", "ratio", "body")],
)
def test_a_saved_file_with_a_retired_key_selects_the_same_method(tmp_path, method, auto, meant):
    (tmp_path / "s.toml").write_text(f'format = 5\n[receive]\nmethod = "{method}"\nauto = "{auto}"')
    assert bids_hmri.load_settings(tmp_path / "s.toml").receive.method == meant
