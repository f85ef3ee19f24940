"""Prints the path of each xpak in PKGDIR that Portage rejects for its entries."""

import os
from pathlib import Path

import portage
from _emerge.actions import load_emerge_config
from _emerge.Package import Package
from portage.exception import InvalidDependString
from portage.versions import _pkg_str

root = load_emerge_config().target_config
tree = root.trees["bintree"]


def is_accepted(path: Path) -> bool:
    keys = [*Package.metadata_keys, "CATEGORY", "PF"]
    entries = tree._read_metadata(str(path), os.stat(path), keys=keys)
    entries["EAPI"] = entries["EAPI"] or "0"
    cpv = _pkg_str(f"{entries.pop('CATEGORY')}/{entries.pop('PF')}", db=tree.dbapi)
    try:
        tree._eval_use_flags(cpv, dict(entries))
    except InvalidDependString:
        return False
    package = Package(
        built=True,
        cpv=cpv,
        installed=False,
        metadata=entries,
        root_config=root,
        type_name="binary",
    )
    masks = set(package.masks or ())
    return not masks & {"invalid", "EAPI.unsupported", "EAPI.deprecated"}


portage.util.noiselimit = -2
for path in Path(tree.pkgdir).glob("**/*.xpak"):
    if not is_accepted(path):
        print(path.relative_to(tree.pkgdir))
