"""One function per command: call the library and print. Each imports only what it needs."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchgst
from torchgst.errors import InputError

_NO_SOLUTION = 3
_ANGLES_LISTED = 20


def _require_new(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: the file exists already; choose another --out")


def fit(data: list[Path], out: Path, **options: Any) -> int:
    from torchgst.analysis.sections.blocks import as_text
    from torchgst.training.cluster import train_and_announce
    from torchgst.training.overview import OVERVIEW, overview

    summaries = train_and_announce(data, out, lambda analysis: print(analysis, flush=True), **options)
    if len(summaries) > 1:
        print(f"{as_text([overview(summaries)])}\n\nWrote one run per data set, and {out / OVERVIEW}")
    elif summaries and summaries[str(out)]["options"]["report"]:
        print(f"\nWrote estimate.npz, summary.json, report.html and figures/ to {out}")
    elif summaries:
        print(f"\nWrote estimate.npz and summary.json to {out}")
    has_failed = any(summary["status"] == "search_failed" for summary in summaries.values())
    return _NO_SOLUTION if has_failed else 0


def inspect(data: list[Path], as_json: bool = False, **options: Any) -> None:
    facts = torchgst.read_dataset(data, **options).describe()
    if as_json:
        print(json.dumps(facts))
        return
    if sum(";" in label for label in facts["gates"]) > _ANGLES_LISTED:
        facts["gates"] = list(dict.fromkeys(re.sub(";[-0-9.e]+", ";θ", label) for label in facts["gates"]))
    for name, value in facts.items():
        print(f"{name:<11} {'  '.join(value) if isinstance(value, list) else value}")


def design(target: str, out: Path, **options: Any) -> None:
    from torchgst.io.stored.storage import require_empty

    require_empty(out)
    chosen = torchgst.design(torchgst.read_target(target), **options)
    template = torchgst.save_design(chosen, out)
    print(chosen)
    print(f"Run them, enter the counts in {template}, then: torchgst fit {out} --rank {chosen.rank} --out RUN_DIR")


def simulate(
    out: Path,
    circuits: int,
    lengths: list[int],
    shots: int,
    seed: int,
    target: str = "2q-xyi-cnot",
    design: Path | None = None,
    damping: float | None = None,
    levels: int | None = None,
    family: Sequence[str] = (),
    **strengths: float,
) -> None:
    from torchgst.planning.extended import USUAL_LEAKAGE, draw_circuits

    noise, truth_path = torchgst.noise, out.with_suffix(".truth.npz")
    _require_new(out, truth_path)
    if design is not None:
        loaded = torchgst.load_design(design)
        ideal, chosen = loaded.target, loaded.circuits
        if levels or family:
            raise InputError("a design brings its own levels and families; give --levels and --family to `design`")
    else:
        draw_device = noise.RANDOM_DEVICES.get(target)
        ideal = draw_device(seed=seed) if draw_device else torchgst.read_target(target, levels=levels, family=family)
        if isinstance(ideal, torchgst.ExtendedGateSet):
            chosen = draw_circuits(ideal, circuits, lengths, seed, USUAL_LEAKAGE if ideal.levels == 3 else None)
        else:
            chosen = torchgst.random_circuits(ideal.labels, circuits, lengths, seed=seed)
    ideal = _with_faults_of_its_kind(ideal, *map(strengths.pop, ("leakage", "misreport", "angle_scale")))
    if damping is not None:
        ideal = noise.amplitude_damp(ideal, damping)
    device = noise.noisy_device(ideal, seed=seed, **strengths)
    torchgst.write_dataset(torchgst.simulate(device, chosen, shots, seed=seed), out)
    torchgst.save_estimate(device, truth_path)
    print(f"Wrote {len(chosen)} circuits of {shots} shots to {out}, and the true gate set to {truth_path}")


def _with_faults_of_its_kind(model: Any, leakage: float, misreport: float, angle_scale: float) -> Any:
    if not isinstance(model, torchgst.ExtendedGateSet):
        return model
    roster, noise = model.roster, torchgst.noise
    if roster.space.levels == 3:
        model = noise.leak(model, leakage, leakage)
    if roster.instruments:
        model = noise.misreport(model, misreport)
    return noise.scale_angles(model, angle_scale) if roster.families else model


def report(run: Path) -> None:
    print(f"Wrote {torchgst.rebuild_report(run)}")


def compare(before: Path, after: Path) -> None:
    print(torchgst.compare_runs(before, after))


def demo(out: Path | None, seed: int) -> None:
    from torchgst.training.demo import demo as run_demo

    print(run_demo(out, seed))


def shadows_design(out: Path, **options: Any) -> None:
    from torchgst.io.shadows import write_calibration_templates
    from torchgst.shadows import calibration_circuits

    templates = write_calibration_templates(calibration_circuits(**options), out)
    print(f"Fill in the {len(templates)} template(s) in {out}, then: torchgst shadows calibrate {out} --out FILE.npz")


def shadows_calibrate(directory: Path, out: Path, bit_order: str = "pygsti", **options: Any) -> None:
    from torchgst.io.shadows import read_calibration_data, save_calibration
    from torchgst.shadows import calibrate

    _require_new(out)
    data = read_calibration_data(directory, bit_order=bit_order)
    calibration = calibrate(data, **options)
    save_calibration(calibration, out)
    for index, (block, deviance) in enumerate(zip(data, calibration.deviances, strict=True)):
        print(f"block {index}: deviance {deviance:.1f} for {block.n_independent} independent frequencies")
    print(f"Wrote {out}")


def shadows_estimate(
    records: Path, observable: Path, calibration: Path | None = None, as_json: bool = False, **options: Any
) -> None:
    from torchgst.io.shadows import load_calibration, read_observable, read_records
    from torchgst.shadows import estimate

    shots = read_records(records)
    terms = read_observable(observable, shots.bits.shape[1])
    result = estimate(shots, terms, None if calibration is None else load_calibration(calibration), **options)
    figures = {
        "n_shots": result.n_shots,
        "plain": result.plain._asdict(),
        "mitigated": result.mitigated and result.mitigated._asdict(),
    }
    print(json.dumps(figures) if as_json else result)
