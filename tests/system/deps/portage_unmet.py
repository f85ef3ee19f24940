"""Prints what Portage cannot meet in PKGDIR: each atom of RDEPEND, and each other entry."""

import portage
from portage.dep import Atom, use_reduce

tree = portage.db[portage.settings["EROOT"]]["bintree"]
tree.populate()
packages = tree.dbapi


def is_met(term) -> bool:
    if isinstance(term, Atom):
        return bool(term.blocker or packages.match(term))
    if term[:1] == ["||"]:
        return any(map(is_met, term[1:]))
    return all(map(is_met, term))


for cpv in packages.cpv_all():
    path = tree.getname(cpv).removeprefix(f"{tree.pkgdir}/")
    for entry in ["IDEPEND", "PDEPEND", "RDEPEND"]:
        value, flags = packages.aux_get(cpv, [entry, "USE"])
        terms = use_reduce(
            value, uselist=flags.split(), eapi="8", opconvert=True, token_class=Atom
        )
        for term in terms:
            if not is_met(term):
                print(f"{path}: {entry}", *([term] if entry == "RDEPEND" else []))
