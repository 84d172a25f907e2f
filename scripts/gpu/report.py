"""The three files of results, and the goals against which the times are judged."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from cases import Case
from race import verdict

_GOAL_OVER_PEERS, _BAR_OVER_PEERS = 10, 3
_MOST_MEMORY_PASSES, _MOST_STUDY_SECONDS = 2, 120
_NAMES = {"GPU": "jaxde on the GPU", "CPU": "jaxde on the CPU", "default": "jaxde, left to choose"}
_REHEARSAL = (
    '**This is a rehearsal at toy sizes, in which "the GPU" was the CPU too.** '
    "Its times and its verdicts on the goals mean nothing."
)


class Results:
    """A folder of one machine's results. A case that is run again replaces its earlier record."""

    def __init__(self, folder: Path, machine: dict) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.machine, self.records = folder, machine, {}
        path = folder / "results.jsonl"
        if path.exists():
            earlier, *records = map(json.loads, path.read_text().splitlines())
            if earlier != machine:
                raise ValueError("it holds those of another machine or mode. Name another folder.")
            self.records = {(record["part"], record["name"]): record for record in records}

    def expect(self, part: str, cases: Sequence[Case]) -> None:
        """Note the cases of a part, so that a command that is cut short leaves no silent gaps."""
        for case in cases:
            record = case.record("unfinished", "The command ended before this case did.")
            self.records[part, case.name] = {"part": part} | record
        self._write()

    def add(self, record: dict, log: str) -> None:
        self.records[record["part"], record["name"]] = record
        with (self.folder / "log.txt").open("a") as file:
            file.write("== {part}: {name}: {status}. {detail}\n".format(**record) + log[-20_000:])
        self._write()

    def report(self) -> str:
        return report(self.machine, list(self.records.values()))

    def _write(self) -> None:
        lines = "".join(f"{json.dumps(each)}\n" for each in [self.machine, *self.records.values()])
        for name, text in (("results.jsonl", lines), ("report.md", self.report())):
            draft = self.folder / "draft"
            draft.write_text(text)
            draft.replace(self.folder / name)


def report(machine: dict, records: list[dict]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    sections = ["{card}, and {cores} cores of {processor}. ".format(**machine) + f"{versions}."]
    if machine["rehearsal"]:
        sections.append(_REHEARSAL)
    timed = [record for record in records if "figures" in record]
    sections += [
        _table("part | passed | failed | skipped | unfinished", _counts(records)),
        _table("case | status | why", _faults(records)),
        _table(
            "workload | precision | contender | first call, s | later calls, s | "
            "times slower than jaxde on the GPU | median error",
            _times(timed),
        ),
        _table("goal | precision | measured | verdict", goals(records)),
    ]
    return "\n\n".join(filter(None, sections)) + "\n"


def _table(header: str, rows: Iterator[Sequence[object]]) -> str:
    lines = [" | ".join(str(cell).replace("|", "\\|") for cell in row) for row in rows]
    rule = " | ".join("---" for _ in header.split("|"))
    return "\n".join(f"| {line} |" for line in [header, rule, *lines]) if lines else ""


def _counts(records: list[dict]) -> Iterator[tuple]:
    for part in dict.fromkeys(record["part"] for record in records):
        statuses = [record["status"] for record in records if record["part"] == part]
        yield part, *map(statuses.count, ("ok", "failed", "skipped", "unfinished"))


def _faults(records: list[dict]) -> Iterator[tuple]:
    for record in records:
        if record["status"] != "ok":
            yield "{part}: {name}".format(**record), record["status"], record["detail"]


def _groups(records: list[dict]) -> dict[tuple[str, str, str], dict[str, dict]]:
    """For each part, workload and precision, the figures of the contenders that have any."""
    groups: dict[tuple[str, str, str], dict[str, dict]] = {}
    for record in records:
        if "workload" in record:
            group = groups.setdefault((record["part"], record["workload"], record["dtype"]), {})
            if "figures" in record:
                group[record["contender"]] = record["figures"]
    return groups


def _slower(group: dict[str, dict], contender: str, ours: str = "GPU") -> float | None:
    """How many times as long a contender's later calls take as jaxde's."""
    own, theirs = group.get(ours, {}), group.get(contender, {})
    if own.get("later") and theirs.get("later"):
        return theirs["later"] / theirs.get("share", 1) / own["later"]
    return None


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _times(records: list[dict]) -> Iterator[tuple]:
    for (_, workload, dtype), group in _groups(records).items():
        for contender, figures in group.items():
            name = _NAMES.get(contender, contender)
            if "share" in figures:
                name += f", for {figures['share']:.0%} of the generations"
            slower = None if contender == "GPU" else _slower(group, contender)
            numbers = figures["first"], figures["later"], slower, figures["error"]
            yield workload, dtype, name, *map(_number, numbers)


def goals(records: list[dict]) -> Iterator[tuple[str, str, str, str]]:
    for (part, workload, dtype), group in _groups(records).items():
        ours, judged = group.get("GPU", {}), None
        if part == "w1":
            goal = f"is {_GOAL_OVER_PEERS} times as fast as the faster of evosax and EvoX"
            judged = _against_peers(group)
        elif part == "wide":
            goal = f"takes at most {_MOST_MEMORY_PASSES} passes through memory per generation"
            if "generation" in ours:
                passes = ours["generation"] / ours["memory"]
                judged = f"{_number(passes)} passes", verdict(0 < passes <= _MOST_MEMORY_PASSES)
        elif part == "lone":
            goal = "is not slower than on the CPU"
            if ratio := _slower(group, "CPU", ours="default"):
                judged = f"{_number(ratio)} times as fast", verdict(ratio >= 1)
        elif part.startswith("cec"):
            goal = f"takes under {_MOST_STUDY_SECONDS} s, compiling included"
            if ours:
                judged = f"{_number(ours['first'])} s", verdict(ours["first"] < _MOST_STUDY_SECONDS)
        else:
            continue
        yield f"{workload} {goal}", dtype, *(judged or ("", "not measured"))


def _against_peers(group: dict[str, dict]) -> tuple[str, str] | None:
    ratios = {peer: ratio for peer in ("evosax", "EvoX") if (ratio := _slower(group, peer))}
    if not ratios:
        return None
    faster = min(ratios, key=ratios.get)
    judged = verdict(ratios[faster] >= _GOAL_OVER_PEERS)
    if ratios[faster] < _GOAL_OVER_PEERS:
        judged += f"; the bar of {_BAR_OVER_PEERS} is {verdict(ratios[faster] >= _BAR_OVER_PEERS)}"
    if len(ratios) == 1:
        judged += f", against {faster} alone"
    return f"{_number(ratios[faster])} times as fast as {faster}", judged
