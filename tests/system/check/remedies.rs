//! The real emerge refuses what `check` names, and installs it once the remedy is applied.

use crate::support::*;

const REBUILD: &str = "rebuild it or fetch it again";
const RESTORE: &str = "bring it back with xpakfs undo, or rebuild the package";
const SAVE: &str = "save any change, such as echo >>SLOT, in a mount";

/// A mounted PKGDIR in which emerge has built foo and bar, with a copy of foo in `whole`.
struct Bench {
    _mount: Mount,
    host: Host,
    path: String,
}

impl Bench {
    fn new(format: Format) -> Self {
        let (host, path) = (Host::with_portage(format), format.path("foo"));
        host.portage(&format!("emerge -B foo bar; cp binpkgs/{path} whole"));
        let _mount = host.mount_with("-o layout=tree");
        Self { _mount, host, path }
    }

    /// Runs a script in which `$foo` is foo's file and `$in` its folder.
    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let path = &self.path;
        self.host.portage(&format!(
            "foo=binpkgs/{path} in=mnt/app-misc/foo/foo-1.0-1; {script}"
        ))
    }

    /// With Portage's own index, emerge refuses foo, and `check` says this and no more.
    #[track_caller]
    fn assert_refused(&self, problem: &str, remedy: &str) {
        self.sh("rm -f binpkgs/Packages*; emaint binhost --fix || true");
        self.host.fails(". ./env; emerge -K foo");
        self.assert_found(problem, remedy);
    }

    #[track_caller]
    fn assert_found(&self, problem: &str, remedy: &str) {
        let found = self.host.run("xpakfs check --reindex binpkgs").stdout;
        let found = found
            .lines()
            .filter(|line| !line.ends_with("digests in the index"));
        let found: Vec<_> = found.map(|line| line.split_once(": ").unwrap().1).collect();
        assert_eq!(found, [format!("{problem}; {remedy}")]);
    }

    #[track_caller]
    fn assert_cured_by(&self, remedy: &str) {
        self.sh(&format!(
            "{remedy}; xpakfs check --reindex binpkgs; xpakfs check binpkgs; emerge -K foo"
        ));
    }

    /// Replaces foo, and waits until the mount has seen that.
    fn put(&self, package: &[u8]) {
        self.host.put(&self.path, package);
        self.sh("cat $in/SLOT");
    }

    fn whole(&self) -> Vec<u8> {
        fs::read(self.host.root.join("whole")).unwrap()
    }
}

fn gpkg_of(metadata: &[u8], image: Option<&[u8]>) -> Vec<u8> {
    let packed = zstd::encode_all(metadata, 1).unwrap();
    let mut members = vec![("metadata.tar.zst", &*packed)];
    members.extend(image.map(|image| ("image.tar.zst", image)));
    gpkg(&members)
}

#[test]
fn bad_entries_are_corrected_through_a_mount() {
    let bench = Bench::new(Format::Xpak);
    for (spoil, problem) in [
        (
            "echo '>=app-misc/bar' >$in/RDEPEND",
            r#"RDEPEND has ">=app-misc/bar", which has an operator but no valid version"#,
        ),
        (
            r"printf '\xef\xbb\xbfamd64\n' >$in/KEYWORDS",
            "KEYWORDS starts with a byte-order mark",
        ),
        (
            "echo one >$in/BUILD_ID",
            r#"BUILD_ID has "one", which is not a number"#,
        ),
    ] {
        bench.sh(spoil);
        bench.assert_refused(problem, "correct it through a mount, or rebuild it");
        bench.sh(r"printf 'app-misc/bar\r\n' >$in/RDEPEND; echo amd64 >$in/KEYWORDS; echo 1 >$in/BUILD_ID");
    }
    bench.assert_cured_by("true");
}

#[test]
fn an_emptied_view_of_the_environment_is_a_fault() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    host.sh("cd mnt/foo-1.0; sed -i d environment");
    assert_has(
        &host.run("xpakfs check binpkgs").stdout,
        "environment.bz2 is empty once unpacked",
    );
}

#[test]
fn a_lost_environment_is_brought_back() {
    let bench = Bench::new(Format::Xpak);
    for (spoil, problem) in [
        ("rm", "is missing"),
        ("truncate -s 0", "is empty"),
        ("truncate -s -1", "is truncated"),
        ("echo noise | gzip | dd", "is not bzip2"),
        // Over the first block's checksum. Noise in its data can read as a stream that ends early.
        ("printf junk | dd bs=2 seek=5 conv=notrunc", "is corrupt"),
    ] {
        let separator = if spoil.contains("dd") { " of=" } else { " " };
        bench.sh(&format!(
            "{spoil}{separator}$in/environment.bz2; sync $in/*"
        ));
        bench.assert_refused(&format!("environment.bz2 {problem}"), RESTORE);
        bench.sh("xpakfs undo --last 1 binpkgs; xpakfs check binpkgs");
    }
    // bzip2 passes over what follows its stream.
    bench.assert_cured_by("echo >>$in/environment.bz2");
}

#[test]
fn a_save_repairs_a_duplicate_entry_and_a_directory_member() {
    let bench = Bench::new(Format::Gpkg);
    let (whole, image) = unpack(&bench.whole());
    let twice = [entries(&[("SLOT", "hidden\n")]), whole.clone()].concat();
    let directory = {
        bench.sh("mkdir metadata");
        filter(
            "tar",
            &format!("-cC {} metadata", bench.host.root.display()),
            b"",
        )
    };
    for (inner, problem) in [
        (metadata_tar(&twice), "has the entry SLOT twice"),
        (
            [&directory[..512], &metadata_tar(&whole)].concat(),
            "has a member for the directory metadata/",
        ),
    ] {
        bench.put(&gpkg_of(&inner, Some(&image)));
        bench.assert_refused(problem, SAVE);
        bench.assert_cured_by("echo >>$in/SLOT");
        assert_eq!(
            unpack(&bench.host.bytes(&bench.path)).0,
            with(whole.clone(), "SLOT", "0\n\n")
        );
    }
}

#[test]
fn a_gpkg_beyond_repair_is_fetched_again() {
    let bench = Bench::new(Format::Gpkg);
    let (entries, image) = unpack(&bench.whole());
    let inner = metadata_tar(&entries);
    let with_image = |inner: &[u8]| gpkg_of(inner, Some(&image));
    let one_digest = {
        let mut members = members(&with_image(&inner));
        let manifest = &mut members.last_mut().unwrap().1;
        manifest.truncate(manifest.len() - " SHA512 \n".len() - 128);
        tar(
            "top",
            members
                .iter()
                .map(|(path, content)| (&path[4..], &**content)),
        )
    };
    let stray = [&tar("other", [("file", &b""[..])])[..512], &inner].concat();
    for (package, problem) in [
        (gpkg_of(&inner, None), "has no image"),
        (
            one_digest,
            "has only one digest for image.tar.zst in its Manifest",
        ),
        (
            with_image(&stray),
            "has other/file in its metadata, which is not an entry",
        ),
    ] {
        bench.put(&package);
        if problem.contains("other/file")
            && !Host::portage_has("a check for stray metadata", "3.0.82")
        {
            continue;
        }
        bench.assert_refused(problem, REBUILD);
    }
    bench.assert_cured_by("cp whole $foo");
}

#[test]
fn an_xpak_must_have_a_payload_and_nothing_after_it() {
    let bench = Bench::new(Format::Xpak);
    let whole = bench.whole();
    bench.put(&blob(&unpack(&whole).0));
    bench.assert_refused("has no image", REBUILD);

    bench.put(&[&*whole, b"|ENTROPY:PROJECT:DB:MAGIC:START|tables"].concat());
    let truncate = format!("truncate -s {}", whole.len());
    bench.assert_refused(
        "ends in Entropy's database, which Portage cannot read past",
        &format!("cut that off with {truncate}"),
    );
    bench.assert_cured_by(&format!("{truncate} $foo"));
}

#[test]
fn a_misnamed_or_misplaced_package_is_moved() {
    let bench = Bench::new(Format::Xpak);
    let mut from = bench.path.clone();
    for (wrong, problem, right) in [
        (
            "foo/foo-1.0-1.gpkg.tar",
            "is an xpak, but is named .gpkg.tar",
            "foo/foo-1.0-1.xpak",
        ),
        (
            "foo/foo-1.0.xpak",
            "has no build id, but is not named .tbz2",
            "foo/foo-1.0-1.xpak",
        ),
        (
            "foo-1.0-1.xpak",
            "is not where Portage looks for it",
            "foo/foo-1.0-1.xpak",
        ),
        (
            "foo-1.0-1.tbz2",
            "has a build id, but is named .tbz2",
            "foo-1.0.tbz2",
        ),
    ] {
        let [wrong, right] = [wrong, right].map(|path| format!("app-misc/{path}"));
        bench.sh(&format!("cd binpkgs; mv {from} {wrong}"));
        bench.assert_refused(
            problem,
            &format!("move it to {right} and run xpakfs check --reindex"),
        );
        bench.assert_cured_by(&format!("mv binpkgs/{wrong} binpkgs/{right}"));
        from = right;
    }
}

#[test]
fn a_new_name_is_never_that_of_another_build() {
    let host = Host::new();
    let package = Format::Gpkg.build(&sample("foo"), PAYLOAD);
    for name in ["foo-1.0.gpkg.tar", "foo-1.0-1.gpkg.tar", "foo-1.0.tbz2"] {
        host.put(name, &package);
    }
    assert_eq!(
        host.run("xpakfs check binpkgs").stdout,
        "foo-1.0.tbz2: is a gpkg, but is not named .gpkg.tar; rename it to foo-1.0-2.gpkg.tar\n"
    );
    host.sh("cd binpkgs; mv foo-1.0.tbz2 foo-1.0-2.gpkg.tar; xpakfs check .");
}

#[test]
fn two_packages_are_never_sent_to_one_path() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let found = host.run(
        "cd binpkgs; for dir in a b; do mkdir $dir; cp app-misc/foo/* $dir; done
        xpakfs check . | sed 's/: .* to / /; s/ and run.*//'",
    );
    assert_eq!(
        found.stdout,
        "a/foo-1.0-1.xpak app-misc/foo/foo-1.0-2.xpak\nb/foo-1.0-1.xpak app-misc/foo/foo-1.0-3.xpak\n"
    );
}

#[test]
fn an_empty_file_is_a_finding_unless_a_build_or_a_fetch_is_filling_it() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let path = "app-misc/foo/foo-1.0-2.xpak";
    host.put(path, b"");
    host.sh(&format!(
        "touch binpkgs/{path}a1b2c3d4.$$; xpakfs check binpkgs"
    ));
    let fetch = host.lock(&format!("{path}.partial"));
    host.sh("xpakfs check binpkgs");
    drop(fetch);
    assert_eq!(
        host.run("xpakfs check binpkgs").stdout,
        format!("{path}: is empty, and no build is writing it; delete it\n")
    );
    host.sh(&format!("rm binpkgs/{path}; xpakfs check binpkgs"));
}

#[test]
fn an_xpak_must_start_with_bytes_that_portage_knows() {
    let bench = Bench::new(Format::Xpak);
    let (all, payload) = unpack(&bench.whole());
    let plain = filter("zstd", "-dc", &payload);
    bench.put(&xpak(&all, &filter("bzip2", "-1", &plain)));
    bench.assert_refused(
        "has a payload whose first bytes Portage does not know",
        REBUILD,
    );

    let packed = COMPRESSORS.map(|(_, program)| filter(program, "-c", &plain));
    for payload in packed.iter().chain([&filter("lz4", "-lc", &plain), &plain]) {
        bench
            .host
            .put("../other/foo-1.0.tbz2", &xpak(&all, payload));
        bench.host.sh("xpakfs check other");
    }
}

#[test]
fn a_save_drops_a_blank_line_from_the_manifest_and_a_byte_after_the_tar_is_harmless() {
    let bench = Bench::new(Format::Gpkg);
    let mut all = members(&bench.whole());
    all.last_mut().unwrap().1.extend(b" \n");
    let names = all
        .iter()
        .map(|(path, content)| (path.split_once('/').unwrap().1, &**content));
    bench.put(&tar("foo-1.0-1", names));
    bench.assert_refused("has a line of only white space in its Manifest", SAVE);
    bench.assert_cured_by("echo >>$in/SLOT; echo >>$foo");
}
