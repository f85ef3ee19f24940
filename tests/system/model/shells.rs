//! Several shells at once, with copies of descriptors, the bzip2 tools, refusals and failing system
//! calls. After a `sync` that succeeds, the packages hold every edit that exited with 0.

use std::process::Stdio;

use crate::support::*;

const PACKAGES: [(Format, &str); 2] = [(Format::Xpak, "foo"), (Format::Gpkg, "bar")];
const FILES: [&str; 3] = ["RDEPEND", "NOTES", "environment"];

/// A script that puts `$v` into the file `$f`, and what the file then holds, with OLD for what it
/// held before.
const WAYS: [(&str, &str); 13] = [
    ("echo $v >$f", "$v\n"),
    ("/bin/echo $v >$f", "$v\n"),
    ("echo $v >>$f", "OLD$v\n"),
    ("echo $v | tee -a $f", "OLD$v\n"),
    (": >$f", ""),
    ("echo $v >$f.tmp && mv $f.tmp $f", "$v\n"),
    ("{ /bin/echo a/b; /bin/echo $v; } >$f", "a/b\n$v\n"),
    ("{ echo '('; /bin/echo $v; echo ')'; } >$f", "(\n$v\n)\n"),
    ("{ echo '('; /bin/true; echo $v ')'; } >>$f", "OLD(\n$v )\n"),
    ("{ echo '('; echo >&2; echo $v ')'; } >$f", "(\n$v )\n"),
    ("{ echo '('; sync $f; echo $v ')'; } >$f", "(\n$v )\n"),
    ("exec 4>$f 5>&4 4>&-; /bin/echo $v >&5", "$v\n"),
    ("exec 4>$f; (/bin/echo $v >&4) & exec 4>&-; wait $!", "$v\n"),
];
const WAYS_FOR_THE_ENVIRONMENT: [(&str, &str); 5] = [
    ("bzgrep = $f >/dev/null; echo $v >>$f", "OLD$v\n"),
    ("bunzip2 $f.bz2 && echo $v >>$f && bzip2 $f", "OLD$v\n"),
    ("bunzip2 -k $f.bz2 && echo $v >$f && bzip2 -f $f", "$v\n"),
    ("echo $v >$f && rm $f.bz2 && bzip2 $f", "$v\n"),
    ("echo $v | bzip2 >$f.bz2", "$v\n"),
];

const FAULTS: [&str; 3] = [
    "-e trace=openat2 -e inject=openat2:error=EMFILE:when=40+53",
    "-e trace=fsync -e inject=fsync:error=ENOSPC:when=3+7",
    "-e trace=renameat2,copy_file_range -e inject=renameat2,copy_file_range:error=EIO:when=2+5",
];

struct Edit {
    path: String,
    file: &'static str,
    script: String,
    old: String,
    /// `None` if `strict` must refuse it.
    new: Option<String>,
}

fn value(host: &Host, path: &str, file: &str) -> String {
    let entries = host.entries(path);
    let value = match file {
        "environment" => filter("bzip2", "-dc", &get(&entries, "environment.bz2").unwrap()),
        _ => get(&entries, file).unwrap(),
    };
    String::from_utf8(value).unwrap()
}

fn choose(
    random: &mut fastrand::Rng,
    host: &Host,
    package: (Format, &str),
    file: &'static str,
) -> Edit {
    let (number, path) = (random.u32(..), package.0.path(package.1));
    let (way, v) = match (file, random.u8(..10)) {
        ("environment", _) => (
            random.choice(WAYS_FOR_THE_ENVIRONMENT),
            format!("A={number}"),
        ),
        ("RDEPEND", 0 | 1) => (random.choice(WAYS), format!("bad{number}")),
        _ => (random.choice(WAYS), format!("a/b{number}")),
    };
    let (way, result) = way.unwrap();
    let old = value(host, &path, file);
    let new = result.replace("$v", &v).replace("OLD", &old);
    Edit {
        script: format!("cd mnt/{}-1.0 || exit; f={file} v={v}; {way}", package.1),
        new: Some(new).filter(|new| !new.contains("bad")),
        path,
        file,
        old,
    }
}

/// Edits every file at once, and returns whether the `sync` after that succeeded.
fn round(random: &mut fastrand::Rng, host: &Host, mount: &Mount, has_faults: bool) -> bool {
    let targets = PACKAGES
        .into_iter()
        .flat_map(|package| FILES.map(|file| (package, file)));
    let edits: Vec<_> = targets
        .map(|(package, file)| choose(random, host, package, file))
        .collect();
    let start = |edit: &Edit| {
        let mut shell = host.command(random.choice(["bash", "dash"]).unwrap());
        shell
            .args(["-c", &edit.script])
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        shell.spawn().unwrap()
    };
    let shells: Vec<_> = edits.iter().map(start).collect();
    let succeeded: Vec<_> = shells
        .into_iter()
        .map(|mut it| it.wait().unwrap().success())
        .collect();
    let is_synced = mount.sync().is_ok();

    for (edit, has_succeeded) in edits.iter().zip(succeeded) {
        let (found, script) = (value(host, &edit.path, edit.file), &edit.script);
        if (has_succeeded && is_synced) || (!has_faults && edit.new.is_some()) {
            assert_eq!(
                (has_succeeded, Some(found)),
                (true, edit.new.clone()),
                "{script}"
            );
        } else {
            assert!(
                found == edit.old || Some(&found) == edit.new.as_ref(),
                "{script}: {found}"
            );
        }
    }
    if !has_faults {
        assert!(is_synced || edits.iter().any(|edit| edit.new.is_none()));
        mount.sync().unwrap();
    }
    is_synced
}

#[test]
fn after_a_sync_that_succeeds_the_packages_hold_every_edit_that_succeeded() {
    let mut outcomes = Vec::new();
    for seed in super::seeds() {
        let (mut random, host) = (fastrand::Rng::with_seed(seed), Host::new());
        let add = |(format, name)| host.add(format, name, &with(sample(name), "NOTES", ""));
        let paths = PACKAGES.map(add);
        host.write_index(&paths);
        let faults = (seed % 2 == 1).then(|| FAULTS[seed as usize / 2 % FAULTS.len()]);
        let strace = faults.map(|it| format!("strace -f --seccomp-bpf -qq -o trace {it}"));
        let command = strace.unwrap_or_default() + " xpakfs -f -o strict binpkgs";
        let mount = host.start(&command, "mnt");
        for _ in 0..8 {
            let is_synced = round(&mut random, &host, &mount, faults.is_some());
            if is_synced {
                host.assert_indexed(&paths);
            }
            outcomes.push(is_synced);
        }
        assert!(faults.is_none() || text(host.root.join("trace")).contains("INJECTED"));
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

/// Ways in which several shells write one file at once. Each writes its value in one piece.
const SHARED_WAYS: [&str; 5] = [
    "echo $v >$f",
    "/bin/echo $v >$f",
    "echo $v >>$f",
    "echo $v | tee -a $f",
    ": >$f",
];

/// All values have one length, so in a plain file any order of the writes leaves whole lines.
#[test]
fn shells_that_share_a_file_leave_whole_lines_of_their_own() {
    for seed in super::seeds() {
        let (mut random, format) = (fastrand::Rng::with_seed(seed), FORMATS[seed as usize % 2]);
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let mount = host.mount();
        let mut script = "cd mnt/foo-1.0; f=USE; : >$f\n".to_owned();
        for shell in 0..4 {
            let write = |number| {
                let way = random.choice(SHARED_WAYS).unwrap();
                format!("v=s{shell}n{number}; {way}; ")
            };
            script += &format!(
                "({}) & shells+=($!)\n",
                (10..40).map(write).collect::<String>()
            );
        }
        host.sh(&(script + "for shell in ${shells[@]}; do wait $shell; done"));
        mount.sync().unwrap();
        host.assert_indexed(&[&path]);
        assert_eq!(text(mount.join("foo-1.0/USE")), host.entry(&path, "USE"));
        // History has every value that was saved on the way.
        let patches = host.sh("xpakfs log --patch mnt");
        assert!(!patches.to_lowercase().contains("binary"), "seed {seed}");
        let added = patches.lines().filter_map(|line| line.strip_prefix('+'));
        for line in added.filter(|line| !line.starts_with("++")) {
            assert!(
                line.len() == 5 && line.starts_with('s'),
                "seed {seed}: {line}"
            );
        }
    }
}
