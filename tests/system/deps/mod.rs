//! `xpakfs check --deps`.

mod advice;
mod conflicts;
mod offered;
mod portage;
mod remedies;

use crate::support::*;

/// Adds a build of `CATEGORY/NAME-VERSION`, with no revision, and returns its path.
fn add(host: &Host, cpv: &str, values: &[(&str, &str)]) -> String {
    let (name, version) = cpv.rsplit_once('-').unwrap();
    add_as(host, Format::Xpak, name, version, values)
}

/// Adds a build with the first free build id, and returns its path.
fn add_as(
    host: &Host,
    format: Format,
    name: &str,
    version: &str,
    values: &[(&str, &str)],
) -> String {
    let (category, pn) = name.split_once('/').unwrap();
    let pf = format!("{pn}-{version}");
    let extension = if format == Format::Xpak {
        "xpak"
    } else {
        "gpkg.tar"
    };
    let path = |id| format!("{name}/{pf}-{id}.{extension}");
    let id = (1..)
        .find(|&id| !host.source.join(path(id)).exists())
        .unwrap();
    let id_text = id.to_string();
    let own = [
        ("BUILD_ID", &*id_text),
        ("BUILD_TIME", &id_text),
        ("CATEGORY", category),
        ("EAPI", "8"),
        ("KEYWORDS", "amd64"),
        ("PF", &pf),
        ("RDEPEND", ""),
        ("USE", ""),
    ];
    let set = |entries, &(name, value): &(&str, &str)| with(entries, name, value);
    let entries = own.iter().chain(values).fold(sample(pn), set);
    host.put(&path(id), &format.build(&entries, PAYLOAD));
    path(id)
}

/// What `check --deps ARGUMENTS` prints, once its exit status is known to agree.
#[track_caller]
fn findings(host: &Host, arguments: &str) -> String {
    let outcome = host.run(&format!("xpakfs check --deps {arguments}"));
    let status = i32::from(!outcome.stdout.is_empty());
    assert_eq!(outcome.status, status, "{outcome:?}");
    outcome.stdout
}

/// A host with a few libraries to depend on.
fn libraries() -> Host {
    let host = Host::new();
    let provides = ("PROVIDES", "x86_64: libicuuc.so.76");
    add(&host, "dev-libs/icu-76.1", &[("SLOT", "0/76"), provides]);
    add(&host, "dev-libs/new-1", &[]);
    add(&host, "dev-lang/lua-5.1.4", &[("SLOT", "5.1")]);
    add(&host, "dev-lang/lua-5.4.6", &[("SLOT", "5.4")]);
    for flags in ["ssl idn", "ssl ftp"] {
        let iuse = ("IUSE", "+ssl ftp http3 idn");
        add(&host, "net-misc/curl-8", &[iuse, ("USE", flags)]);
    }
    host
}

#[test]
fn a_finding_names_the_entry_the_atom_and_the_nearest_miss() {
    let host = libraries();
    let cases = "\
RDEPEND needs dev-libs/icu:0/74=, but there is only 0/76; rebuild it
RDEPEND needs dev-libs/nwe, and no package has that name; did you mean dev-libs/new?
RDEPEND needs sys-libs/icu, and no package has that name; did you mean dev-libs/icu?
PDEPEND needs dev-libs/absent, and no package has that name; add that package
IDEPEND needs >=dev-libs/icu-77, but there is only 76.1; build a newer dev-libs/icu
RDEPEND needs <dev-lang/lua-5, but there is only 5.1.4, 5.4.6; update this package, or build that version of dev-lang/lua
RDEPEND needs >=dev-lang/lua-5.1.5:5.1, but that slot has only 5.1.4; build a newer dev-lang/lua
RDEPEND needs dev-lang/lua:5.3, but there is only 5.1, 5.4; build that slot of dev-lang/lua
RDEPEND needs net-misc/curl[http3], but every build has that flag off; build net-misc/curl with USE=\"http3\"
RDEPEND needs net-misc/curl[ftp,-ssl], but every build has ssl on; build net-misc/curl with USE=\"ftp -ssl\"
RDEPEND needs net-misc/curl[ftp,idn], but no build has those flags together; build net-misc/curl with all of them
RDEPEND needs net-misc/curl[-gopher], but no build has that flag in IUSE; build a version of net-misc/curl that has it
RDEPEND needs dev-lang/lua:5.1[jit(-)], but no matching build has that flag in IUSE; build a version of dev-lang/lua that has it
RDEPEND needs || ( a/b dev-libs/icu:0/74= ), and none is met: for dev-libs/icu:0/74=, there is only 0/76; rebuild it";
    let mut expected = String::new();
    for (number, line) in (10..).zip(cases.lines()) {
        let (entry, rest) = line.split_once(" needs ").unwrap();
        let need = rest.split_once(", ").unwrap().0;
        let path = add(&host, &format!("app-misc/foo-{number}"), &[(entry, need)]);
        expected += &format!("{path}: {line}\n");
    }
    assert_eq!(host.sh("xpakfs check --reindex binpkgs"), "");
    assert_eq!(findings(&host, "binpkgs"), expected);
}

#[test]
fn a_soname_must_be_provided_for_its_abi() {
    let host = libraries();
    let requires = "x86_32: libicuuc.so.76 x86_64: libicuuc.so.76 libicuuc.so.74 libz.so.1";
    let path = add(&host, "app-misc/foo-1", &[("REQUIRES", requires)]);
    assert_eq!(findings(&host, "binpkgs").replace(&path, "foo"), "\
foo: REQUIRES needs libicuuc.so.74 for x86_64, but there is only libicuuc.so.76; rebuild it
foo: REQUIRES needs libicuuc.so.76 for x86_32, but it is provided only for x86_64; build its package for x86_32
foo: REQUIRES needs libz.so.1 for x86_64, and no package provides it; add the package that does
");
}

#[test]
fn what_a_client_does_not_need_is_no_finding() {
    let host = libraries();
    let rdepend = "!dev-libs/new !!a/b doc? ( a/b ) !ssl? ( a/b ) || ( a/b dev-libs/icu:= )
        net-misc/curl[ssl=,http3(+)?,gopher(+)] || ( a/b !a/c )";
    let values = [
        ("BDEPEND", "a/b"),
        ("DEPEND", "a/b"),
        ("IUSE", "doc http3 ssl"),
        ("RDEPEND", rdepend),
        ("USE", "ssl"),
    ];
    add_as(&host, Format::Gpkg, "app-misc/foo", "1", &values);
    assert_eq!(findings(&host, "binpkgs"), "");
}

#[test]
fn the_index_tells_which_flags_every_package_has() {
    let host = libraries();
    add(
        &host,
        "app-misc/foo-1",
        &[("RDEPEND", "dev-libs/new[-own]")],
    );
    host.sh("xpakfs check --reindex binpkgs");
    assert_has(
        &findings(&host, "binpkgs"),
        "no build has that flag in IUSE",
    );
    host.sh("rm -f binpkgs/Packages.gz; sed -i '1i IUSE_IMPLICIT: own' binpkgs/Packages");
    assert_eq!(findings(&host, "binpkgs"), "");
}

#[test]
fn only_the_cause_is_named() {
    let host = Host::new();
    add(&host, "app-misc/top-1", &[("RDEPEND", "app-misc/middle")]);
    let middle = add(&host, "app-misc/middle-1", &[("RDEPEND", "a/b a/b")]);
    let line = "RDEPEND needs a/b, and no package has that name; add that package";
    assert_eq!(findings(&host, "binpkgs"), format!("{middle}: {line}\n"));
}

#[test]
fn a_build_can_be_deleted_only_if_another_of_its_version_is_fine() {
    let host = libraries();
    let [stale, fresh] =
        ["dev-libs/icu:0/74=", "dev-libs/icu:0/76="].map(|atom| [("RDEPEND", atom)]);
    let path = add(&host, "app-misc/foo-1", &stale);
    add(&host, "app-misc/foo-1", &stale);
    add(&host, "app-misc/foo-1", &[fresh[0], ("SLOT", "")]);
    add(&host, "app-misc/foo-2", &fresh);
    let (one, advice) = (format!("binpkgs/{path}"), "0/76; rebuild it\n");
    assert_eq!(findings(&host, "binpkgs").matches(advice).count(), 2);
    assert_has(&findings(&host, &one), advice);

    add(&host, "app-misc/foo-1", &fresh);
    let advice = "0/76; another build of this version is fine, so this one can be deleted\n";
    assert_eq!(findings(&host, "binpkgs").matches(advice).count(), 2);
    assert_has(&findings(&host, &one), advice);
}

#[test]
fn on_a_terminal_the_findings_for_one_missing_thing_fold() {
    let host = Host::new();
    for number in 0..5 {
        let atom = format!(">=dev-libs/gone-{number} dev-libs/gone:0/1=");
        add(
            &host,
            &format!("app-misc/pkg{number}-1"),
            &[("RDEPEND", &atom)],
        );
    }
    assert_eq!(findings(&host, "binpkgs").lines().count(), 10);
    let shown = host.run("NO_COLOR=1 script -qec 'xpakfs check --deps binpkgs' /dev/null");
    assert_eq!(shown.stdout.matches("RDEPEND needs").count(), 3);
    assert_has(
        &shown.stdout,
        "and 2 more: need dev-libs/gone; add that package",
    );
}

#[test]
fn the_base_system_is_suggested_once_when_much_is_missing() {
    let host = Host::new();
    let complaint = |with| host.fails(&format!("xpakfs check --deps {with} binpkgs"));
    add(&host, "app-misc/foo-1", &[("RDEPEND", "a/b")]);
    assert_eq!(complaint(""), "");
    for cpv in ["app-misc/bar-1", "app-misc/bar-2"] {
        add(&host, cpv, &[("RDEPEND", "c/one d/two e/three f/four")]);
    }
    assert_eq!(complaint("").matches("--with /var/db/pkg").count(), 1);
    assert_eq!(complaint("--with binpkgs"), "");
}

#[test]
fn more_atoms_than_are_remembered_and_odd_ones_get_one_short_line_each() {
    let host = libraries();
    let many: String = (0..5000)
        .map(|number| format!(">dev-libs/new-0.{number} "))
        .collect();
    let rdepend = format!("{many} a/{} || ( doc? ( a/b ) )", "b".repeat(9000));
    let requires = ("REQUIRES", "x86_64: lib\x1b[2J.so");
    add(
        &host,
        "app-misc/foo-1",
        &[("IUSE", "doc"), ("RDEPEND", &rdepend), requires],
    );
    let found = findings(&host, "binpkgs");
    assert_eq!(found.lines().filter(|line| line.len() < 500).count(), 3);
    assert_has(&found, "bbb..., and no package has that name");
    assert_has(
        &found,
        "RDEPEND has an any-of group that its USE leaves empty",
    );
    assert_has(&found, "needs lib\\x1b[2J.so for x86_64");
}
