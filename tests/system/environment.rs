//! Unpacking, editing and repacking `environment.bz2` ends as it does in a plain directory.

use crate::support::*;

const EDIT: &str = "sed -i /GREETING=/s/hello/howdy/ environment";

/// vim with its default plugins, which need a terminal. It makes no backups under /tmp unasked.
fn vim(settings: &str, file: &str) -> String {
    let keys = format!(r":set backupskip= {settings}\r:g/GREETING=/s/hello/howdy/\r:wq\r");
    format!("printf '{keys}' | TERM=xterm timeout 30 script -qec 'vim -Nu NORC {file}' /dev/null")
}

/// Each way, with `|>` between its steps.
fn ways() -> Vec<String> {
    let emacs = r#"emacs -Q --batch environment.bz2 --eval '(progn (search-forward "GREETING=\"hello")
        (replace-match "GREETING=\"howdy" t) (save-buffer))' 2>/dev/null"#;
    let filter = "sed /GREETING=/s/hello/howdy/";
    vec![
        vim("", "environment.bz2"),
        vim("backupcopy=no", "environment.bz2"),
        vim("backupcopy=yes", "environment.bz2"),
        emacs.to_owned(),
        format!("bunzip2 environment.bz2 |> {EDIT} |> bzip2 environment"),
        format!(
            "bunzip2 -f environment.bz2 |> {} |> bzip2 -1 environment",
            vim("", "environment")
        ),
        format!("cat environment >/dev/null; bzip2 -d $PWD/*.bz2 |> {EDIT} |> bzip2 env*"),
        format!("busybox bunzip2 environment.bz2 |> {EDIT} |> busybox bzip2 environment"),
        format!("bunzip2 -k environment.bz2 |> {EDIT} |> bzip2 -f environment"),
        format!("{EDIT} |> bzip2 -f environment"),
        format!("cat *.bz2 | bunzip2 >environment |> rm *.bz2 |> {EDIT} |> bzip2 environment"),
        format!(
            "mv environment.bz2 old.bak; bzcat old.bak >environment |> {EDIT}; rm old.bak
            |> bzip2 environment"
        ),
        format!(
            "bunzip2 environment.bz2 |> {filter} environment >~/new; mv ~/new environment
            |> bzip2 environment"
        ),
        format!(
            "bzcat environment.bz2 >environment |> rm environment.bz2 |> {EDIT}
            |> bzip2 environment"
        ),
        format!(
            "bzcat environment.bz2 >environment |> {EDIT} |> bzip2 <environment >environment.bz2
            |> rm environment"
        ),
        format!(
            "bzcat environment.bz2 | {filter} >environment |> rm environment.bz2 |> bzip2 environment"
        ),
        format!(
            "bzcat environment.bz2 | {filter} >env.tmp; mv env.tmp environment
            |> rm environment.bz2 |> bzip2 environment"
        ),
        format!(
            "bzcat environment.bz2 | {filter} >~/new; cat ~/new >environment.bz2
            |> cmp ~/new environment.bz2; mv environment.bz2 environment |> bzip2 environment"
        ),
    ]
}

fn saved_environment(entries: &Entries) -> String {
    let stored = get(entries, "environment.bz2").unwrap();
    String::from_utf8(filter("bzip2", "-dc", &stored)).unwrap()
}

#[test]
fn every_way_ends_with_the_edit_and_keeps_an_environment_between_its_steps() {
    for (way, format) in ways().iter().zip(FORMATS.into_iter().cycle()) {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mount = host.mount();
        let listing = names(mount.join("foo-1.0"));
        for step in way.split("|>") {
            host.sh(&format!("cd mnt/foo-1.0; {step}"));
            let entries = host.entries(&path);
            assert_has(&saved_environment(&entries), "GREETING");
            assert_eq!(entries.len(), listing.len(), "{way}");
        }
        let edited = ENVIRONMENT.replace("hello", "howdy");
        assert_eq!(saved_environment(&host.entries(&path)), edited, "{way}");
        assert_eq!(host.sh("bzcat mnt/foo-1.0/environment.bz2"), edited);
        assert_eq!(names(mount.join("foo-1.0")), listing, "{way}");

        host.sh("cd mnt/foo-1.0; rm environment.bz2; ! cat environment");
        assert_eq!(
            host.entries(&path),
            without(sample("foo"), "environment.bz2")
        );
        // The one warning is for that deletion.
        assert_eq!(mount.finish().lines().count(), 1, "{way}");
    }
}

#[test]
fn no_step_of_any_way_is_a_fault() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let mount = host.mount_with("-o strict");
    for way in ways() {
        let script = way.replace("|>", "\n");
        host.sh(&format!(
            "cd mnt/foo-1.0; printf '{ENVIRONMENT}' | bzip2 >environment.bz2; {script}"
        ));
        assert_has(&host.sh("bzcat mnt/foo-1.0/environment.bz2"), "howdy");
    }
    assert_eq!(mount.finish(), "");
}

#[test]
fn emerge_runs_the_edited_environment() {
    let (host, ways) = (Host::with_portage(Format::Gpkg), ways());
    host.portage("emerge -B foo bar");
    let _mount = host.mount();
    let unpack_and_edit = ways[4].rsplit_once("|>").unwrap().0.replace("|>", ";");
    host.sh(&format!(
        "cd mnt/foo-1.0; {}; cd ../bar-1.0; {unpack_and_edit}",
        ways[0]
    ));
    host.portage("emerge -K foo bar");
    assert_eq!(host.sh("cat prefix/*.greeting"), "howdy\nhowdy\n");
}

#[test]
fn the_folder_shows_each_step_and_deleting_the_text_brings_the_entry_back() {
    let host = Host::with(Format::Xpak, &["foo"]);
    let _mount = host.mount();
    let after = |step: &str| host.sh(&format!("cd mnt/foo-1.0; {step}; echo env*"));
    assert_eq!(after("bunzip2 environment.bz2"), "environment\n");
    assert_eq!(after("rm environment"), "environment.bz2\n");
    assert_eq!(after("echo A=1 >environment"), "environment\n");
    assert_eq!(after("bzip2 environment"), "environment.bz2\n");
    assert_eq!(after("cat environment"), "A=1\nenvironment.bz2\n");
    assert_eq!(
        after("grep -rq A= . || echo B=2 >>environment; rm *.bz2"),
        "env*\n"
    );
}

#[test]
fn only_an_environment_is_compressed_on_its_way_in() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount();
    let shown = host.sh(
        "cd mnt/foo-1.0; echo A=1 >environment.bz2; echo B=2 >>environment.bz2
        cat environment.bz2 environment",
    );
    assert_eq!(shown, "A=1\nB=2\n".repeat(2));
    assert_eq!(saved_environment(&host.entries(&path)), "A=1\nB=2\n");
    host.sh("echo junk >mnt/foo-1.0/environment.bz2");
    assert_eq!(host.entry(&path, "environment.bz2"), "junk\n");
}

#[test]
fn reading_changes_neither_what_others_see_nor_what_a_later_write_means() {
    let (host, path) = (Host::with(Format::Xpak, &["foo"]), Format::Xpak.path("foo"));
    let _mount = host.mount_with("-o strict");
    let mut expected = ENVIRONMENT.to_owned();
    for reader in [
        "bzgrep GREETING environment",
        "bzgrep GREETING environment.bz2",
        "bzcat -f environment",
        "bunzip2 -t environment.bz2; cat environment",
        "bunzip2 environment 2>/dev/null || cat environment",
    ] {
        let output = host.sh(&format!(
            "cd mnt/foo-1.0; {reader}; test -e environment; echo X=1 >>environment; echo env*"
        ));
        assert!(
            output.starts_with(ENVIRONMENT) && output.ends_with("\nenvironment.bz2\n"),
            "{reader}"
        );
        expected += "X=1\n";
        assert_eq!(
            saved_environment(&host.entries(&path)),
            expected,
            "{reader}"
        );
    }
}
