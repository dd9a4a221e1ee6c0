"""One function per command: call the library and print. Each imports only what it needs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchgst
from torchgst.errors import InputError
from torchgst.fitting.options import CHIP_MODELS

_BAD_INPUT, _NO_SOLUTION = 2, 3


def _require_new(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: the file exists already; choose another --out")


def fit(data: list[Path], out: Path, **options: Any) -> int:
    from torchgst.analysis.sections.blocks import as_text
    from torchgst.training.cluster import train_and_announce
    from torchgst.training.overview import OVERVIEW, OVERVIEW_PAGE, overview
    from torchgst.training.sources import Source

    summaries = train_and_announce(
        list(map(Source, data)), out, lambda analysis: print(analysis, flush=True), **options
    )
    if len(summaries) > 1:
        written = " and ".join(str(path) for path in (out / OVERVIEW, out / OVERVIEW_PAGE) if path.exists())
        print(f"{as_text([overview(summaries).table()])}\n\nWrote one run per data set, {written}")
    elif summary := summaries.get(str(out)):
        files = ["estimate.npz", "summary.json"]
        files += ["corrections.json"] if "corrections" in summary else []
        files += ["report.html", "figures/"] if summary["options"]["report"] else []
        print(f"\nWrote {', '.join(files[:-1])} and {files[-1]} to {out}")
    statuses = {summary["status"] for summary in summaries.values()}
    if "failed" in statuses:
        return _BAD_INPUT
    return _NO_SOLUTION if "search_failed" in statuses else 0


def inspect(data: list[Path], as_json: bool = False, **options: Any) -> None:
    dataset = torchgst.read_dataset(data, **options)
    origin = {"layers": dataset.origin} if dataset.origin else {}
    print(json.dumps(dataset.describe() | origin) if as_json else dataset.overview())


def _chip_design(target: str | None, coupling: str | None, **options: Any) -> Any:
    from torchgst.io.stored.chips import read_coupling

    saved = torchgst.load_estimate(target) if target and Path(target).suffix == ".npz" else None
    return torchgst.design(saved or target, coupling=read_coupling(coupling), **options)


def design(out: Path, target: str | None = None, coupling: str | None = None, **options: Any) -> None:
    from torchgst.io.stored.storage import require_empty

    require_empty(out)
    is_local = options.get("model") in CHIP_MODELS
    if is_local:
        chosen = _chip_design(target, coupling, **options)
    else:
        chosen = torchgst.design(target and torchgst.read_target(target), coupling=coupling, **options)
    template = torchgst.save_design(chosen, out)
    print(chosen)
    flags = f"--model local --rank {chosen.rank}" if is_local else f"--rank {chosen.rank}"
    if chosen.module or options.get("model") == "physical":
        flags = f"--model {options['model']}"
    print(f"Run them, enter the counts in {template}, then: torchgst fit {out} {flags} --out RUN_DIR")


def simulate(
    out: Path,
    shots: int,
    seed: int,
    zz: float,
    design: Path | None = None,
    model: str = "dense",
    **options: Any,
) -> None:
    truth_path = out.with_suffix(".truth.npz")
    _require_new(out, truth_path)
    loaded = design and torchgst.load_design(design)
    if loaded and (
        given := [name for name in ("levels", "family", "coupling", "qubits", "durations") if name in options]
    ):
        raise InputError(f"a design brings its own gates and qubits; give --{given[0]} to `design`")
    if isinstance(loaded.target, torchgst.LocalGateSet) if loaded else model in CHIP_MODELS:
        device, chosen = _chip_experiment(loaded, seed, zz, model, **options)
    elif options.keys() & {"coupling", "qubits", "durations"} or model in CHIP_MODELS:
        raise InputError(
            "--coupling, --durations and --qubits belong to --model local, and that to a design made with it"
        )
    else:
        device, chosen = _dense_experiment(loaded, seed, **options)
    torchgst.write_dataset(torchgst.simulate(device, chosen, shots, seed=seed), out)
    torchgst.save_estimate(device, truth_path)
    print(f"Wrote {len(chosen)} circuits of {shots} shots to {out}, and the true gate set to {truth_path}")


def _chip_experiment(
    loaded: Any,
    seed: int,
    zz: float,
    model: str,
    target: str | None = None,
    coupling: str | None = None,
    circuits: int | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """The device and its circuits."""
    if "damping" in options:
        raise InputError("--damping is not supported with --model local")
    planning = {
        name: options[name] for name in ("qubits", "lengths", "levels", "family", "durations") if name in options
    }
    plan = loaded or _chip_design(target, coupling, n_circuits=circuits, model=model, seed=seed, **planning)
    if "physical" in (model, plan.model):
        return torchgst.noise.noisy_transmons(plan.target, seed=seed), plan.circuits
    strengths = {name: options[name] for name in ("depolarizing", "gamma", "spam")}
    device = torchgst.noise.noisy_chip(plan.target, zz=zz, seed=seed, **strengths)
    if len(device.chip.instruments):
        device = torchgst.noise.misreport(device, options["misreport"])
    return device, plan.circuits


def _dense_experiment(
    loaded: Any,
    seed: int,
    circuits: int = 400,
    lengths: Sequence[int] = range(15),
    target: str = "2q-xyi-cnot",
    damping: float | None = None,
    levels: int | None = None,
    family: Sequence[str] = (),
    **strengths: float,
) -> tuple[Any, Any]:
    from torchgst.planning.extended import USUAL_LEAKAGE, draw_circuits

    noise = torchgst.noise
    if loaded is not None:
        ideal, chosen = loaded.target, loaded.circuits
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
    return noise.noisy_device(ideal, seed=seed, **strengths), chosen


def _with_faults_of_its_kind(model: Any, leakage: float, misreport: float, angle_scale: float) -> Any:
    if not isinstance(model, torchgst.ExtendedGateSet):
        return model
    roster, noise = model.roster, torchgst.noise
    if roster.space.levels == 3:
        model = noise.leak(model, leakage, leakage)
    if roster.instruments:
        model = noise.misreport(model, misreport)
    return noise.scale_angles(model, angle_scale) if roster.families else model


def predict(run: Path, circuits: Path, out: Path | None = None, as_json: bool = False, **options: Any) -> None:
    from torchgst.io import predictions
    from torchgst.io.stored.storage import write_file

    _require_new(*filter(None, [out]))
    found = predictions.predict(torchgst.load_estimate(run), circuits, **options)
    text = found.json() if as_json or (out and out.suffix == ".json") else found.text()
    if out is not None:
        write_file(out, text, overwrite=False)
        text = f"Wrote the outcomes of {len(found.circuits)} circuit(s) to {out}\n"
    print(text, end="")


def report(run: Path) -> None:
    print(f"Wrote {torchgst.rebuild_report(run)}")


def compare(before: Path, after: Path) -> None:
    print(torchgst.compare_runs(before, after))


def demo(out: Path | None, seed: int, chip: bool) -> None:
    from torchgst.training import demo

    print((demo.chip_demo if chip else demo.demo)(out, seed))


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
