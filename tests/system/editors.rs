//! Each tool, with its default settings, replaces the package once and leaves nothing in it.

use crate::support::*;

const EDITED: &str = "-O3 -pipe\n";

/// Runs a script that edits `CFLAGS`, and expects this value and these files beside it.
fn assert_saves_once(script: &str, value: &str, scratch: &[&str]) {
    for format in FORMATS {
        let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
        let (mount, replacements) = (host.mount(), host.count_replacements(&path));
        let mut listing = names(mount.join("foo-1.0"));
        fs::write(host.root.join("new"), EDITED).unwrap();

        let outcome = host.run(&format!("cd mnt/foo-1.0; new=../../new; {script}"));
        assert_eq!((outcome.status, &*outcome.stderr), (0, ""), "{format:?}");
        assert_eq!(host.entries(&path), with(sample("foo"), "CFLAGS", value));
        assert_eq!(text(mount.join("foo-1.0/CFLAGS")), value);
        host.assert_indexed(&[&path]);
        listing.extend(scratch.iter().map(|&name| name.to_owned()));
        listing.sort();
        assert_eq!(names(mount.join("foo-1.0")), listing);

        let log = mount.finish();
        assert_eq!((replacements.take(), host.leftovers()), (1, String::new()));
        assert_eq!(log.lines().count(), scratch.len(), "{log}");
        scratch
            .iter()
            .for_each(|name| assert_has(&log, &format!("{name}: scratch file dropped")));
    }
}

macro_rules! tools {
    ($($name:ident: $script:expr $(, leaving $scratch:expr)?;)*) => {$(
        #[test]
        fn $name() {
            assert_saves_once($script, EDITED, &[$($scratch)?]);
        }
    )*};
}

// vim and Emacs make no backups under /tmp unless told to.
tools! {
    redirection: "echo '-O3 -pipe' >CFLAGS";
    redirection_of_a_program: "cat $new >CFLAGS";
    sed: "sed -i s/O2/O3/ CFLAGS";
    sed_with_a_backup: "sed -i.bak s/O2/O3/ CFLAGS; grep -q O2 CFLAGS.bak", leaving "CFLAGS.bak";
    busybox_sed: "busybox sed -i s/O2/O3/ CFLAGS";
    perl: "perl -i -pe s/O2/O3/ CFLAGS";
    perl_with_a_backup: "perl -i.orig -pe s/O2/O3/ CFLAGS", leaving "CFLAGS.orig";
    gawk: "gawk -i inplace '{ sub(/O2/, \"O3\") } 1' CFLAGS";
    patch: "{ diff -u CFLAGS $new || true; } | patch -s CFLAGS";
    vim_writing_in_place: "vim -Nu NONE -es --cmd 'set backupskip= backupcopy=yes' +s/O2/O3/ +w +w +q CFLAGS";
    vim_renaming: "vim -Nu NONE -es --cmd 'set backupskip= backupcopy=no' +s/O2/O3/ +w +w +q CFLAGS";
    vim_on_a_terminal: "printf ':set backupskip=\\r:s/O2/O3/\\r:wq\\r' | TERM=xterm timeout 60 script -qec 'vim -Nu NONE CFLAGS' /dev/null";
    emacs: "emacs -Q --batch CFLAGS --eval '(let ((backup-enable-predicate (quote always)) (inhibit-message t))
        (setq backup-inhibited nil) (search-forward \"O2\") (replace-match \"O3\") (do-auto-save) (save-buffer))'", leaving "CFLAGS~";
    nano: "(until grep -qs pipe ~/screen; do sleep 0.05; done; printf '\\006\\006\\0043\\023\\030') |
        TERM=xterm timeout 60 script -qfec 'nano -I CFLAGS' ~/screen";
    mktemp: "t=$(mktemp CFLAGS.XXXXXX); cat $new >$t; mv $t CFLAGS";
    mktemp_with_its_own_name: "t=$(mktemp -p .); cat $new >$t; mv $t CFLAGS";
    pythons_tempfile: "python3 -c 'import os, tempfile
file, name = tempfile.mkstemp(dir=\".\")
os.write(file, b\"-O3 -pipe\\n\"); os.close(file); os.replace(name, \"CFLAGS\")'";
    the_steps_of_helix: "mv CFLAGS CFLAGSa1B2c3.bck; cat $new >CFLAGS; rm CFLAGSa1B2c3.bck";
    ed: "printf 's/O2/O3/\\nwq\\n' | ed -s CFLAGS";
    rsync: "rsync -I $new CFLAGS";
    gio: "gio save CFLAGS <$new";
    cp_preserving: "cp -p $new CFLAGS";
    cp_preserving_an_acl: "chmod 604 $new; setfacl -m u:77:r $new; cp -p $new CFLAGS; test $(stat -c %a CFLAGS) = 644";
    tee: "tee CFLAGS <$new";
    dd_in_the_middle: "printf 3 | dd of=CFLAGS bs=1 seek=2 conv=notrunc status=none";
    mapping: "python3 -c 'import mmap
with open(\"CFLAGS\", \"r+b\") as file, mmap.mmap(file.fileno(), 0) as view:
    view[2:3] = b\"3\"
    view.flush()'";
}

#[test]
fn appending() {
    assert_saves_once("echo -g >>CFLAGS", "-O2 -pipe\n-g\n", &[]);
}

#[test]
fn truncating() {
    assert_saves_once("truncate -s 3 CFLAGS", "-O2", &[]);
    assert_saves_once("perl -e 'truncate(\"CFLAGS\", 3) or die'", "-O2", &[]);
}

#[test]
fn changes_with_no_write_behind_them_land_on_release() {
    let through_a_mapping = "python3 -c 'import ctypes, os
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
file = os.open(\"USE\", os.O_RDWR)
view = libc.mmap(None, 4, 3, 1, file, 0)
os.close(file)
ctypes.memmove(view, b\"gtk\", 3)'";
    for (script, name, value) in [
        (": >USE", "USE", ""),
        ("touch NOTES", "NOTES", ""),
        (through_a_mapping, "USE", "gtk\n"),
    ] {
        for format in FORMATS {
            let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
            let (mount, replacements) = (host.mount(), host.count_replacements(&path));
            host.sh(&format!("cd mnt/foo-1.0; {script}"));
            eventually("the save", || {
                host.entries(&path) == with(sample("foo"), name, value)
            });
            mount.finish();
            assert_eq!(replacements.take(), 1);
            host.assert_indexed(&[path]);
        }
    }
}

#[test]
fn install_and_mv_delete_and_then_create() {
    for format in FORMATS {
        let host = Host::with(format, &["foo", "bar"]);
        let _mount = host.mount();
        host.sh("echo a >new; install new mnt/foo-1.0/CFLAGS; mv new mnt/foo-1.0/USE; mv mnt/bar-1.0/RDEPEND mnt/foo-1.0/DEPEND");
        let values = ["CFLAGS", "USE", "DEPEND"].map(|name| host.entry(&format.path("foo"), name));
        assert_eq!(values, ["a\n", "a\n", "dev-libs/old\n"]);
        assert_eq!(
            host.entries(&format.path("bar")),
            without(sample("bar"), "RDEPEND")
        );
    }
}

#[test]
fn the_environment_is_edited_as_plain_text() {
    for script in [
        "sed -i s/hello/howdy/ environment",
        "vim -Nu NONE -es --cmd 'set backupskip= backupcopy=no' +s/hello/howdy/ +wq environment",
        "vim -Nu NONE -es --cmd 'set backupskip= backupcopy=yes' +s/hello/howdy/ +wq environment",
        "sed s/hello/howdy/ environment >~/new; mv ~/new environment",
        "sed s/hello/howdy/ environment | bzip2 >~/new; cp ~/new environment.bz2",
    ] {
        for format in FORMATS {
            let (host, path) = (Host::with(format, &["foo"]), format.path("foo"));
            let (mount, replacements) = (host.mount(), host.count_replacements(&path));
            let shown = host.sh(&format!("cd mnt/foo-1.0; bzcat environment.bz2; {script}; cat environment; bzcat environment.bz2"));
            assert_eq!(
                shown,
                ENVIRONMENT.to_owned() + &ENVIRONMENT.replace("hello", "howdy").repeat(2),
                "{script}"
            );
            let stored = fs::read(mount.join("foo-1.0/environment.bz2")).unwrap();
            assert_eq!(
                (host.entries(&path), replacements.take()),
                (with(sample("foo"), "environment.bz2", stored), 1)
            );
            assert!(!names(mount.join("foo-1.0")).contains(&"environment".to_owned()));
        }
    }
}
