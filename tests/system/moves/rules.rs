//! Where the lines come from, and which packages get them.

use super::*;

const PATH: &str = "a/user/user-1-1.xpak";

fn host_depending_on(rdepend: &str) -> Host {
    let host = Host::new();
    put(&host, PATH, build("a/user-1", 1, rdepend));
    host.sh("mkdir -p main/profiles/updates; echo main >main/profiles/repo_name");
    host
}

#[test]
fn files_go_by_year_and_quarter_and_then_by_name() {
    // Each pair of files moves a package there and back, so the later file has the last word.
    let files = [
        "4Q-2023", "1Q-2024", "2Q-2024", "1Q-2025", "0-local", "extra",
    ];
    let host = host_depending_on("b/p0 b/p1 b/p2 b/p3 b/p4");
    for (at, pair) in files.windows(2).enumerate() {
        host.sh(&format!(
            "cd main/profiles/updates
            echo move a/p{at} b/p{at} >>{}; echo move b/p{at} a/p{at} >>{}",
            pair[0], pair[1]
        ));
    }
    host.sh("cd main/profiles/updates; mkdir folder; echo junk | tee .hidden folder/file");
    host.sh("xpakfs move --repo main binpkgs");
    assert_eq!(host.entry(PATH, "RDEPEND"), "a/p0 a/p1 a/p2 a/p3 a/p4\n");
}

#[test]
fn a_bad_line_is_named_and_the_rest_are_applied_whatever_the_line_ends() {
    let host = host_depending_on("a/one\n\ta/two  a/three");
    host.sh(
        r"printf '\xef\xbb\xbfmove a/one b/one\r\n\rmove a/two \033[2J\r\nmove a/three b/three' \
        >main/profiles/updates/1Q-2024",
    );
    let outcome = host.run("xpakfs move --repo main --rule 'mv a b' binpkgs");
    assert_eq!(
        outcome.stderr,
        "xpakfs: --rule 'mv a b': expected 'move OLD NEW' or 'slotmove ATOM OLD NEW'\n\
         xpakfs: main/profiles/updates/1Q-2024:3: '\\x1b[2J' is not of the form CATEGORY/NAME\n"
    );
    assert_eq!(outcome.status, 1);
    assert_eq!(host.entry(PATH, "RDEPEND"), "b/one\n\ta/two  b/three\n");
    assert_has(
        &host.fails("xpakfs move --repo binpkgs binpkgs"),
        "not an ebuild repository",
    );
}

#[test]
fn a_package_gets_the_lines_of_its_repository_or_else_of_the_main_one() {
    let host = host_depending_on("");
    host.sh("mkdir -p own/{profiles/updates,metadata} bare/profiles
        echo outdated >own/profiles/repo_name; echo 'repo-name = own' >own/metadata/layout.conf
        echo bare >bare/profiles/repo_name
        for repo in main own; do echo move a/p $repo/p >$repo/profiles/updates/1Q-2024; done");
    let cases = [
        ("main", "main"),
        ("own", "own"),
        ("bare", "main"),
        ("unknown", "main"),
    ];
    for (name, _) in cases {
        let entries = build(&format!("a/{name}-1"), 1, "a/p a/q");
        let path = format!("a/{name}-1.tbz2");
        put(&host, &path, with(entries, "repository", name));
    }
    host.sh("xpakfs move --repo main --repo own --repo bare --rule 'move a/q all/q' binpkgs");
    for (name, category) in cases {
        let rdepend = host.entry(&format!("a/{name}-1.tbz2"), "RDEPEND");
        assert_eq!(rdepend, format!("{category}/p all/q\n"), "{name}");
    }
}

#[test]
fn an_overlay_with_no_name_has_the_one_given_or_else_that_of_its_directory() {
    for (repository, argument, is_guessed) in [
        ("local", "repos/local/", true),
        ("x-local", "repos/local", true),
        ("mine", "mine=repos/local", false),
        ("a=b", "repos/a=b", true),
    ] {
        let host = host_depending_on("");
        let entries = build("a/user-1", 1, "a/p");
        put(&host, PATH, with(entries, "repository", repository));
        let outcome = host.run(&format!(
            "mkdir -p repos/local/profiles/updates; ln -s local repos/a=b
            echo move a/p b/p >repos/local/profiles/updates/1Q-2024
            xpakfs move --repo main --repo {argument} binpkgs"
        ));
        assert_eq!(host.entry(PATH, "RDEPEND"), "b/p\n", "{argument}");
        let is_warned = outcome.stderr.contains("use --repo NAME=repos/");
        assert_eq!((outcome.status, is_warned), (0, is_guessed));
    }
}

#[test]
fn a_repository_that_is_given_twice_is_read_once() {
    let host = host_depending_on("");
    host.sh("echo junk >main/profiles/updates/1Q-2024");
    let complaint = host.fails("xpakfs move --repo main --repo main binpkgs");
    assert_eq!(complaint.lines().count(), 1);
}

#[test]
fn a_chain_goes_on_from_its_latest_copy() {
    let host = host_depending_on("");
    host.sh("xpakfs move --rule 'move a/user b/user' binpkgs");
    let _mount = host.mount();
    host.sh("echo edited >mnt/b:user-1/NOTES
        xpakfs move --rule 'move a/user b/user' --rule 'move b/user c/user' binpkgs");
    assert_eq!(packages(&host).len(), 3);
    assert_eq!(host.entry("c/user/user-1-1.xpak", "NOTES"), "edited\n");
}
