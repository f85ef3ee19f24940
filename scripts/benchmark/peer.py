"""Portage's side of the benchmark, run inside a prefix that has PKGDIR set.

    peer.py query           finds the packages that depend on dev-libs/needle
    peer.py update COUNT    toggles the first dependency of COUNT packages

Prints the seconds taken, without Portage's start-up, and then its answer.
"""

import sys
import time

import portage  # type: ignore[import-untyped]


def main() -> None:
    bintree = portage.db[portage.root]["bintree"]
    bintree.populate()
    database = bintree.dbapi
    packages = sorted(database.cpv_all(), key=lambda cpv: int(cpv.cp.split("/pkg")[1]))
    answer = []
    started = time.perf_counter()
    if sys.argv[1] == "query":
        for cpv in packages:
            # HOMEPAGE is not in the index, so Portage has to open the package.
            rdepend, _ = database.aux_get(cpv, ["RDEPEND", "HOMEPAGE"])
            if "dev-libs/needle" in rdepend:
                answer.append(f"{cpv.split('/')[1]}/RDEPEND")
    else:
        for cpv in packages[: int(sys.argv[2])]:
            first, rest = database.aux_get(cpv, ["RDEPEND"])[0].split(" ", 1)
            first = "dev-libs/new" if first == "dev-libs/old" else "dev-libs/old"
            database.aux_update(cpv, {"RDEPEND": f"{first} {rest}\n"})
    print(time.perf_counter() - started, *answer, sep="\n")


if __name__ == "__main__":
    main()
