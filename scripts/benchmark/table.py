"""The rows of the table that the benchmark prints."""

from rig import Rig


def agree(*answers: list[str]) -> None:
    if not answers[0] or any(answer != answers[0] for answer in answers):
        raise SystemExit("the contenders disagree")


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.0f} ms"


def row(work: str, ours: str, peer: str, ratio: str, target: str, met: bool) -> None:
    verdict = target and f"{target}, {'met' if met else 'missed'}"
    print(f"| {work} | {ours} | {peer} | {ratio} | {verdict} |", flush=True)


def at_most(work: str, ours: float, peer: str, theirs: float, limit: float) -> None:
    ratio = ours / theirs
    against = f"{peer} {duration(theirs)}"
    row(work, duration(ours), against, f"{ratio:.2f}x", f"<= {limit}x", ratio <= limit)


def beside(work: str, ours: float, peer: str, theirs: float) -> None:
    against = f"{peer} {duration(theirs)}"
    row(work, duration(ours), against, f"{ours / theirs:.2f}x", "", False)


def faster(work: str, ours: float, portage: float, goal: float = 0) -> None:
    ratio = portage / ours
    against, target = f"Portage {duration(portage)}", f">= {goal}x" if goal else ""
    row(work, duration(ours), against, f"{ratio:.2f}x as fast", target, ratio >= goal)


def memory(rig: Rig, work: str, limit: int = 64) -> None:
    peak, rig.peak_mib = rig.peak_mib, 0
    row(
        f"{work}: peak memory",
        f"{peak:.0f} MiB",
        "",
        "",
        f"<= {limit} MiB",
        peak <= limit,
    )
