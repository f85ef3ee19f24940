//! Two hosts that share SOURCE over MooseFS, each with a client and caches of its own.

use crate::support::*;

const EDITS: usize = 12;

/// `one1`, `one2` and so on.
fn edits(writer: &str) -> Vec<String> {
    (1..=EDITS).map(|n| format!("{writer}{n}")).collect()
}

/// Runs a script in which `one` and `two` are the hosts' mounts, and returns its output.
/// SOURCE is then what a third host finds on the servers.
fn on_two_hosts(host: &Host, script: &str) -> String {
    let script = format!(
        "cp -a binpkgs/. moosefs/one
        for host in one two; do
            mkdir $host
            XDG_STATE_HOME=$PWD/$host.state xpakfs -f moosefs/$host $host 2>$host.log &
            daemons+=($!)
            eventually mountpoint -q $host
        done
        {script}
        umount one two
        for daemon in ${{daemons[@]}}; do wait $daemon; done
        connect three
        eventually mtimes_agree
        rm -r binpkgs; cp -a moosefs/three binpkgs"
    );
    fs::write(host.root.join("hosts"), script).unwrap();
    // The namespace's copies of other tests' mounts would keep their daemons from ending.
    // The limit only ends a test that would otherwise hang.
    host.sh_in_namespace(&format!(
        "umount --all --lazy --no-canonicalize --types fuse.xpakfs || true
        timeout 180 unshare --net '{PROJECT}/tests/system/writers/moosefs.sh' hosts"
    ))
}

#[test]
fn two_hosts_that_edit_the_same_packages_at_once_lose_no_entry_and_no_stanza() {
    if !has_root() {
        return;
    }
    let host = Host::new();
    let shared = [(Format::Xpak, "foo"), (Format::Gpkg, "bar")];
    let mut paths = Vec::from(shared.map(|(format, name)| host.add(format, name, &sample(name))));
    // Each of these is saved only once, so no later save makes up for a lost stanza.
    let own = [edits("one"), edits("two")].concat();
    for name in &own {
        paths.push(host.add(Format::Xpak, name, &sample(name)));
    }
    host.write_index(&paths);

    // tee, unlike the shell, fails if `close` does.
    let script = format!(
        "edit() {{
            for edit in $1{{1..{EDITS}}}; do
                for file in $1/{{foo,bar}}-1.0/{{USE,$edit}} $1/$edit-1.0/USE; do
                    echo $edit | tee -a $file >/dev/null
                done
            done
            sync $1
        }}
        edit one & edit two; wait $!
        eventually diff -r one two"
    );
    on_two_hosts(&host, &script);

    for (format, name) in shared {
        let path = format.path(name);
        let flags = host.entry(&path, "USE");
        for writer in ["one", "two"] {
            let appended: Vec<_> = flags.lines().filter(|f| f.starts_with(writer)).collect();
            assert_eq!(appended, edits(writer), "{path}");
        }
        let mut expected = with(sample(name), "USE", flags);
        for edit in &own {
            expected = with(expected, edit, format!("{edit}\n"));
        }
        let mut entries = host.entries(&path);
        entries.sort();
        expected.sort();
        assert_eq!(entries, expected);
    }
    for name in &own {
        let flags = host.entry(&Format::Xpak.path(name), "USE");
        assert_eq!(flags, format!("ssl\n{name}\n"));
    }
    host.assert_indexed(&paths);
    assert_eq!(host.leftovers(), "");
}

#[test]
fn each_host_sees_the_others_edits() {
    if !has_root() {
        return;
    }
    let host = Host::with(Format::Gpkg, &["foo"]);
    // The same length, and perhaps the same second, as the value that the reader has cached.
    let script = "a=one/foo-1.0 b=two/foo-1.0; diff -r $a $b
        sed -i s/ssl/gtk/ $a/USE; eventually grep -q gtk $b/USE
        sed -i s/gtk/qt6/ $b/USE; eventually grep -q qt6 $a/USE
        mv $a/CFLAGS $a/CXXFLAGS; eventually diff -r $a $b >/dev/null
        cat $b/{USE,CXXFLAGS}; test ! -e $b/CFLAGS";
    assert_eq!(on_two_hosts(&host, script), "qt6\n-O2 -pipe\n");
    host.assert_indexed(&[Format::Gpkg.path("foo")]);
}

#[test]
fn one_hosts_lock_on_a_package_holds_up_the_others_save() {
    if !has_root() {
        return;
    }
    // With no index, the package's lock is all that keeps two saves apart.
    let host = Host::new();
    let path = host.add(Format::Xpak, "foo", &sample("foo"));
    let script = "mkfifo locked unlock
        python3 -c 'import fcntl, sys
fcntl.lockf(lock := open(sys.argv[1], \"w\"), fcntl.LOCK_EX)
open(\"locked\", \"w\").close(); open(\"unlock\").read()
' moosefs/two/app-misc/foo/.foo-1.0-1.xpak.portage_lockfile &
        cat locked
        sed -i s/ssl/new/ one/foo-1.0/USE & saver=$!
        eventually grep -q 'waiting for the lock' one.log
        cmp binpkgs/app-misc/foo/* moosefs/one/app-misc/foo/*
        : >unlock; wait $saver";
    on_two_hosts(&host, script);
    assert_eq!(host.entry(&path, "USE"), "new\n");
}
