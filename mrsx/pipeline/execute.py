"""Run the stages of one scan, and save each as soon as it is finished.

Stages over voxels go through a large scan together, a block at a time, so that they share one pass of reading and
preprocessing. Each block's results are saved too. The blocks depend on the scan and the options, never on the workers.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import xarray as xr

from mrsx.errors import InputError, collecting, warn
from mrsx.pipeline.digests import Step
from mrsx.pipeline.folder import work_place
from mrsx.pipeline.outputs import Saved, add_outputs, load_saved
from mrsx.pipeline.parts import header_of
from mrsx.pipeline.scan import ScanState, View
from mrsx.pipeline.signals import Signals, changers
from mrsx.pipeline.stage import OPEN, Stage
from mrsx.pipeline.stash import Block, even_blocks
from mrsx.pipeline.voxels import gathered, positions_in

BLOCK_SECONDS = 5.0
BLOCK_BYTES = 48e6


def block_size(scan: ScanState) -> int:
    """The most voxels in a block."""
    seconds = sum(step.stage.seconds(scan.options) for step in scan.steps.values() if step.stage.seconds)
    by_bytes = BLOCK_BYTES / scan.saved(OPEN).summary["voxel_bytes"]
    return max(1, int(min(by_bytes, BLOCK_SECONDS / seconds)))


def blocks_of(scan: ScanState, stage: Stage) -> list[Block]:
    """Of the voxels that are kept."""
    return even_blocks(len(scan.kept_or_refused(stage)), block_size(scan))


def _block_place(scan: ScanState, step: Step, block: Block) -> str:
    return f"{work_place(scan.job.name)}/{step.name}.{step.digest}.{block}.zip"


def unfinished_blocks(scan: ScanState, steps: Sequence[Step]) -> list[Block]:
    present = {f"{work_place(scan.job.name)}/{name}" for name in scan.folder.listing(work_place(scan.job.name))}

    def is_finished(step: Step, block: Block) -> bool:
        place = _block_place(scan, step, block)
        return place in present and header_of(scan.folder, place) is not None

    return [block for block in blocks_of(scan, steps[0].stage) if not all(is_finished(s, block) for s in steps)]


def one_pass(scan: ScanState, missing: Sequence[Step]) -> list[Step]:
    """The first missing step, which is over voxels, and the later ones that can work on the same blocks."""

    def inputs(stage: Stage) -> list[str]:
        keepers = [earlier for earlier in scan.before(stage) if earlier.keeps]
        return [each.name for each in (*changers(scan, stage), *keepers)]

    together = [missing[0]]
    for step in missing[1:]:
        waiting = {other.name for other in missing if other not in together}
        is_ready = not any(earlier.name in waiting for earlier in scan.before(step.stage))
        if step.stage.over == "voxels" and is_ready and inputs(step.stage) == inputs(missing[0].stage):
            together.append(step)
    return together


@contextmanager
def _attempting(scan: ScanState, stage: Stage, saved: Saved) -> Iterator[None]:
    """Add what is warned of to the notes. Bad input becomes a note too, unless the scan cannot do without the stage."""
    prefix = f"{scan.job.label}: "
    with collecting() as notes:
        try:
            yield
        except InputError as error:
            if stage.essential:
                raise
            warn(f"{stage.name} was not run. {str(error).removeprefix(prefix)}")
            saved.result, saved.gave = None, False
    saved.notes = list(dict.fromkeys([*saved.notes, *(note.removeprefix(prefix) for note in notes)]))


def _on_every_voxel(result: xr.Dataset | None, layout: xr.Dataset) -> xr.Dataset | None:
    if result is None or (positions := positions_in(layout, result)) is None:
        return result
    return gathered([(positions, result)], layout)


def _finish(scan: ScanState, stage: Stage, saved: Saved) -> None:
    if saved.result is not None and any("subject" in each.dims[1:] for each in saved.result.variables.values()):
        saved.result = saved.result.transpose("subject", ...)
    scan.hold(stage.name, saved)
    if saved.result is not None or stage.run is None:
        with _attempting(scan, stage, saved):
            add_outputs(stage, View(scan, stage), saved)
    scan.save(stage.name, saved if saved.gave else Saved(notes=saved.notes))


def run_whole(scan: ScanState, stage: Stage, signals: Signals | None = None) -> None:
    """A stage over the scan, or over all its signals."""
    saved = Saved()
    scan.hold(stage.name, saved)
    if stage.run:
        with _attempting(scan, stage, saved):
            result = stage.run(View(scan, stage, signals.seen_by(stage) if signals else None))
            if result is not None:
                result = result.compute(scheduler=signals.scheduler if signals else "sync")
            saved.result = _on_every_voxel(result, scan.layout)
    _finish(scan, stage, saved)


@dataclass(frozen=True)
class Pass:
    """All that any worker needs to take a block of voxels through some steps."""

    scan: ScanState
    steps: Sequence[Step]
    signals: xr.Dataset  # of the kept voxels
    notes: list[str]  # from making them


def _results(work: Pass, block: Block, places: dict[str, str]) -> Iterator[tuple[Step, Saved]]:
    """Of the steps that have none at their place yet."""
    scan, stage = work.scan, work.steps[0].stage
    positions = scan.kept(stage)[block.start : block.stop]
    with collecting() as notes:
        signals = block.of(work.signals).compute(scheduler="sync")
    found: dict[str, Any] = dict.fromkeys(step.name for step in work.steps)
    for step in work.steps:
        assert step.stage.run
        if step.name in places and header_of(scan.folder, places[step.name]) is not None:
            found[step.name] = load_saved(scan.folder, places[step.name]).result
            continue
        saved = Saved(notes=[*work.notes, *notes])
        with _attempting(scan, step.stage, saved):
            saved.result = _on_every_voxel(step.stage.run(View(scan, step.stage, signals, positions, found)), signals)
        found[step.name] = saved.result
        yield step, saved


def _merge(scan: ScanState, stage: Stage, blocks: Sequence[Block], results: Sequence[Saved]) -> None:
    kept = scan.kept(stage)
    pieces = [
        (kept[block.start : block.stop], saved.result)
        for block, saved in zip(blocks, results, strict=True)
        if saved.result is not None
    ]
    notes = list(dict.fromkeys(note for saved in results for note in saved.notes))
    _finish(scan, stage, Saved(gathered(pieces, scan.layout) if pieces else None, notes))


def _run_block(work: Pass, block: Block) -> None:
    """If the block is the whole scan, its steps are finished by this."""
    is_whole = len(block) == work.signals.sizes["voxel"]
    places = {} if is_whole else {step.name: _block_place(work.scan, step, block) for step in work.steps}
    for step, saved in _results(work, block, places):
        if is_whole:
            _merge(work.scan, step.stage, [block], [saved])
        else:
            saved.save(work.scan.folder, places[step.name])


def run_pass(scan: ScanState, steps: Sequence[Step], signals: Signals) -> None:
    """Take every unfinished block through some steps."""
    with collecting() as notes:
        ds = signals.seen_by(steps[0].stage)
    work = Pass(scan, steps, ds, [note.removeprefix(f"{scan.job.label}: ") for note in notes])
    signals.go_through(_run_block, work, unfinished_blocks(scan, steps), ds.sizes["voxel"])


def merge_blocks(scan: ScanState, steps: Sequence[Step]) -> None:
    """Finish steps whose blocks are all saved."""
    for step in steps:
        blocks = blocks_of(scan, step.stage)
        _merge(scan, step.stage, blocks, [load_saved(scan.folder, _block_place(scan, step, b)) for b in blocks])
